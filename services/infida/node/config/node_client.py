"""The HTTP client that proves to another node who this one is.

The first request names nobody, and the receiver refuses it with a challenge. The client signs that,
and sends the request again. The same proof then goes with every request for some minutes.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated
from urllib.parse import quote

import orjson
from pydantic import BaseModel, Field, ValidationError

from infida.network.keys import ANY_NODE, CHECK_PATTERNS, statement
from infida.node.config.credentials import NODE_HEADER, PROOF_HEADER, SECRET_HEADER, Credentials
from infida_base import clock
from infida_base.http.client import HttpClient, PendingRequest

PROOF_SECONDS = 600.0
"""No proof holds longer than this after its challenge."""
NONCE_PATTERN = r"^[0-9a-f]{32}$"
_RENEW_SECONDS = PROOF_SECONDS / 2
# A followed URL may be a load balancer, and each node behind it has its own challenge.
_MOST_BEHIND_ONE_URL = 8
_ASKING = {PROOF_HEADER: "ask"}
_IDENTITY = re.compile(f"\r\n(?:{NODE_HEADER}|{PROOF_HEADER}|{SECRET_HEADER}): [^\r]*".encode())
_UNLISTED_KEY = "its key is none of those that this node's network file has for it"
_NO_CHALLENGE = (
    "it sent no challenge, and this node no longer sends the old proof there; "
    "upgrade it, or see the proxy in front of it"
)


class Challenge(BaseModel):
    nonce: Annotated[str, Field(pattern=NONCE_PATTERN)]
    keys: list[Annotated[str, Field(pattern=f"^{CHECK_PATTERNS['node']}$")]]
    """These are the receiver's own keys. A proof names one of them, if there are any."""


class _Refusal(BaseModel):
    challenge: Challenge


class NodeClient(HttpClient):
    def __init__(self, url: str, credentials: Credentials, receiver: str) -> None:
        super().__init__(url)
        self.credentials, self._receiver = credentials, receiver
        self._most = _MOST_BEHIND_ONE_URL if receiver == ANY_NODE else 1
        self._challenges: list[tuple[float, Challenge]] = []
        self._listed: Sequence[str] = ()
        self._allows_old, self._is_old = True, False
        self.sign_again()

    def expect(self, receivers_keys: Sequence[str], allows_old_proofs: bool) -> None:
        """Take what the network file says."""
        if (receivers_keys, allows_old_proofs) != (self._listed, self._allows_old):
            self._listed, self._allows_old = receivers_keys, allows_old_proofs
            self.sign_again()

    def sign_again(self) -> None:
        """Make the headers anew, since a key or the secret may have changed."""
        credentials = self.credentials
        if credentials.key is None:
            return self.set_headers(credentials.headers_for(self._receiver))
        proofs = [
            f"{challenge.nonce}."
            + credentials.key.sign(
                statement(credentials.node, self._receiver, key, challenge.nonce)
            )
            for _, challenge in self._challenges
            if (key := self._key_to_name(challenge)) is not None
        ]
        if proofs:
            named = {NODE_HEADER: quote(credentials.node), PROOF_HEADER: " ".join(proofs)}
            # The receiver's file may not have the key yet.
            return self.set_headers(named | credentials.secret_header)
        if self._is_old and self._may_send_old():
            # Once it is upgraded, the receiver sees the question and sends a challenge.
            return self.set_headers(credentials.headers_for(self._receiver) | _ASKING)
        return self.set_headers(_ASKING)

    def renewing(self, message: bytes) -> bytes:
        """Return a small message so that it gets a new challenge, if the proof is half used up.

        Then no image is refused and sent twice.
        """
        if self._challenges and clock.now() > self._challenges[-1][0] + _RENEW_SECONDS:
            return _with_identity(message, _ASKING)
        return message

    def _on_unauthorized(self, pending: PendingRequest, body: bytes) -> bytes | None:
        if self.credentials.key is None:
            return body
        try:
            challenge = _Refusal.model_validate_json(body).challenge
        except ValidationError:
            if not self._may_send_old():
                return orjson.dumps({"error": _NO_CHALLENGE})
            self._is_old = True
            self.sign_again()
        else:
            self._take(challenge)
            if self._key_to_name(challenge) is None:
                return orjson.dumps({"error": _UNLISTED_KEY})
        message = _with_identity(pending.message, self.headers)
        has_changed = _identity_of(message) != _identity_of(pending.message)
        if not has_changed or pending.challenges > self._most:
            return body
        pending.message, pending.challenges = message, pending.challenges + 1
        self._start(pending)
        return None

    def _take(self, challenge: Challenge) -> None:
        self.credentials.memory.add_receiver(self._receiver)
        if all(challenge != known for _, known in self._challenges):
            now = clock.now()
            kept = [each for each in self._challenges if now < each[0] + _RENEW_SECONDS]
            self._challenges = [*kept, (now, challenge)][-self._most :]
            self.sign_again()

    def _key_to_name(self, challenge: Challenge) -> str | None:
        """Return None if the receiver has keys, and this node's file has only others for it."""
        if not challenge.keys:
            return ""
        return next((key for key in challenge.keys if key in (self._listed or [key])), None)

    def _may_send_old(self) -> bool:
        return self._allows_old and self._receiver not in self.credentials.memory.receivers


def _identity_of(message: bytes) -> list[bytes]:
    return _IDENTITY.findall(message, 0, message.index(b"\r\n\r\n"))


def _with_identity(message: bytes, headers: Mapping[str, str]) -> bytes:
    head, _, body = message.partition(b"\r\n\r\n")
    first_line, _, rest = _IDENTITY.sub(b"", head).partition(b"\r\n")
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items()).encode()
    return b"%b\r\n%b%b\r\n\r\n%b" % (first_line, lines, rest, body)
