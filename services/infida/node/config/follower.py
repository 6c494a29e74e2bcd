"""Asking another node for this one's part of the network, at the start and on every change.

What arrives is only an offer. The reloader reads it like a changed file, and it becomes the saved
copy once it is in force. So a bad file never replaces a good one. The rights that a refused offer
takes away are saved too.
"""

import asyncio
import contextlib
from dataclasses import dataclass, field

import orjson
from pydantic import ValidationError

from infida.network import Network
from infida.network.keys import ANY_NODE
from infida.network.loading import CannotServe
from infida.network.parts import Part
from infida.network.schema import NetworkSpec
from infida.node.config.copies import Copies
from infida.node.config.credentials import Credentials
from infida.node.config.node_client import NodeClient
from infida.node.config.reloading import Reloader
from infida.node.config.settings import Settings
from infida.node.telemetry.logs import log
from infida_base import chance, clock
from infida_base.backoff import Pause
from infida_base.errors import InputError
from infida_base.http.client import NO_ANSWER
from infida_base.http.proxy_errors import not_a_node

NETWORK_ROUTE = "/peer/network"
HOLD_SECONDS = 20.0
"""A request for the network is held this long. NATs and proxies allow a longer silence."""
UNCHANGED = 204
_ANSWER_SECONDS = 10.0
_WAIT_AT_START_SECONDS = 3.0
_WAIT_AT_FIRST_START_SECONDS = 20.0
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.5, 10.0


class _Failed(Exception):
    def __init__(self, reason: str, may_pass: bool) -> None:
        super().__init__(reason)
        self.may_pass = may_pass


class Follower:
    offered: Part
    """This is the newest part that has arrived, or else the saved copy."""

    def __init__(self, url: str, node: str, base_port: int, copies: Copies | None = None) -> None:
        self.url, self._node, self._base_port = url, node, base_port
        self._copies = copies or Copies.of(url, node)
        self._problem = ""
        self.has_fallback = False
        """This is true while the node starts with a new revision, and also has a good copy."""

    async def start(self, credentials: Credentials) -> None:
        """Get a network to start with. Raise InputError if there is none."""
        self._http = NodeClient(self.url, credentials, ANY_NODE)
        self._http.set_quiet(True)
        if (good := self._copies.good()) is None:
            self.offered = await self._first()
            self.load()
            self._keep(self.offered)
            return
        self.offered = self._good = good
        self._http.expect((), good.network.get("accept_old_proofs", True))
        try:
            newest = await self._ask("", _WAIT_AT_START_SECONDS)
        except _Failed as failure:
            log.warning("%s; starting with the saved copy", self._cannot(failure))
            return
        if newest is None or newest.revision == good.revision:
            return
        with contextlib.suppress(InputError):
            self._keep(good.restricted_by(self._rights_in(newest)))
        self.has_fallback = self._copies.may_start_with(newest)
        self.offered = newest if self.has_fallback else self._good

    def _rights_in(self, part: Part) -> NetworkSpec:
        try:
            return self._copies.load(part, self._base_port).spec
        except CannotServe as error:
            return error.spec

    def load(self) -> Network:
        network = self._copies.load(self.offered, self._base_port)
        if self._node not in network.nodes:
            raise InputError(f"the network from {self.url} has no node '{self._node}'")
        return network

    def _on_in_force(self, network: Network) -> None:
        self._http.expect((), network.spec.accept_old_proofs)
        if network.revision:
            self.has_fallback = False
            self._copies.note_start()
        is_whole = network.revision == self.offered.revision
        self._keep(self.offered if is_whole else self._good.restricted_by(network.spec))

    def _keep(self, part: Part) -> None:
        self._good = part
        self._copies.keep(part)

    def problems(self) -> list[str]:
        return [problem for problem in (self._problem, self._copies.problem) if problem]

    async def follow(self, reloader: Reloader, credentials: Credentials) -> None:
        reloader.listeners.append(self._on_in_force)
        self._http.credentials = credentials
        pause = Pause(_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
        while True:
            if self._copies.problem:
                self._copies.keep(self._good)
            asked = clock.now()
            # After a failure, name no revision. The answer then comes at once, and ends the
            # problem.
            have = "" if self._problem else self.offered.revision
            try:
                self.offered = await self._ask(have, HOLD_SECONDS + _ANSWER_SECONDS) or self.offered
                if self._problem:
                    log.info("gets its network from %s again", self.url)
                self._problem = ""
                pause.reset()
            except _Failed as failure:
                if not self._problem:
                    log.warning("%s; the last one stays in force", self._cannot(failure))
                self._problem = self._cannot(failure)
                pause.double()
            # The pause is random, so that the shops of a restarted cloud do not all return
            # together.
            await asyncio.sleep(asked + pause.seconds * (0.5 + chance.draw()) - clock.now())

    async def _first(self) -> Part:
        ends = clock.now() + _WAIT_AT_FIRST_START_SECONDS
        while True:
            try:
                if part := await self._ask("", _ANSWER_SECONDS):
                    return part
                raise _Failed(not_a_node(self.url, UNCHANGED), may_pass=False)
            except _Failed as failure:
                if not failure.may_pass or clock.now() > ends:
                    message = f"{self._cannot(failure)}; there is no saved copy yet"
                    raise InputError(message) from failure
            await asyncio.sleep(1)

    async def _ask(self, have: str, seconds: float) -> Part | None:
        """Ask for the newest part. Return None if `have` is still the newest revision."""
        self._http.sign_again()
        message = self._http.message(b"GET", f"{NETWORK_ROUTE}?have={have}".encode())
        try:
            async with asyncio.timeout(seconds):
                status, body = await self._http.request(message)
            if status == 200:
                return Part.model_validate_json(body)
        except TimeoutError:
            raise _Failed(f"no answer for {seconds:g} s", may_pass=True) from None
        except ValidationError:
            reason = "its answer cannot be read; check the URL, or upgrade this node"
            raise _Failed(reason, may_pass=False) from None
        if status == UNCHANGED:
            return None
        # A node that has just been added may ask before the other has read the changed file.
        raise _Failed(self._reason(status, body), may_pass=True)

    def _reason(self, status: int, body: bytes) -> str:
        if status == NO_ANSWER:
            return body.decode()
        try:
            return str(orjson.loads(body)["error"])
        except (ValueError, KeyError, TypeError):
            return not_a_node(self.url, status)

    def _cannot(self, failure: _Failed) -> str:
        return f"cannot get the network from {self.url}: {failure}"


@dataclass(frozen=True)
class FollowingSettings(Settings):
    follower: Follower = field(kw_only=True)

    def load_network(self) -> Network:
        return self.follower.load().with_settings(slot_seconds=self.slot_seconds)

    def file_stamps(self, network: Network) -> object:
        return self.follower.offered.revision

    def peer_url(self, network: Network, name: str) -> str:
        # If the followed node has no `url`, the network names only a port on its own machine.
        is_followed = name == self.follower.offered.sender and network.nodes[name].url is None
        return self.follower.url if is_followed else super().peer_url(network, name)
