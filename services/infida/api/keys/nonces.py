"""The nonces of this node's challenges. They die with time, and with the process."""

import secrets

from infida.node.config.node_client import PROOF_SECONDS
from infida_base import clock

_STEP_SECONDS = 60.0


class Nonces:
    """All callers of one minute get the same nonce, so strangers cannot make the node grow."""

    def __init__(self) -> None:
        self._made_at: dict[str, float] = {}

    def current(self) -> str:
        now = clock.now()
        if all(now >= made + _STEP_SECONDS for made in self._made_at.values()):
            self._made_at = {n: made for n, made in self._made_at.items() if self.holds(n)}
            self._made_at[secrets.token_hex(16)] = now
        return next(reversed(self._made_at))

    def holds(self, nonce: str) -> bool:
        made = self._made_at.get(nonce)
        return made is not None and clock.now() < made + PROOF_SECONDS

    def seconds_to_next_end(self) -> float | None:
        """Return when the next nonce stops holding, or None if none holds."""
        left = (made + PROOF_SECONDS - clock.now() for made in self._made_at.values())
        return min((seconds for seconds in left if seconds > 0), default=None)
