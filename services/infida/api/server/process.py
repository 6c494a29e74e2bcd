"""One node's process: listen, serve, and on a signal drain and stop."""

import asyncio
import contextlib
import gc
import logging
import signal
import socket
import sys
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, cast

import uvicorn
from uvicorn.server import ServerState

from infida.api.access import Access
from infida.api.app import create_app
from infida.api.gateway import Gateway
from infida.api.server.connection import Connection
from infida.api.server.fast_path import FastConnection
from infida.api.server.head_cache import HeadCache
from infida.api.server.newcomers import Newcomers
from infida.node.config.credentials import (
    API_KEY,
    NODE_KEY,
    PEER_SECRET,
    Credentials,
    peer_secret,
    read_api_key,
    read_secret,
)
from infida.node.config.follower import FollowingSettings
from infida.node.config.listening import listen
from infida.node.config.proof_memory import ProofMemory
from infida.node.config.settings import Settings
from infida.node.config.terminal import Terminal
from infida.node.node import Node
from infida.node.planning.state import StateFile
from infida.node.scheduling.timers import wait_for
from infida.node.status.last_seen import LastSeenFile
from infida.node.telemetry.logs import log
from infida_base import clock
from infida_base.errors import InputError
from infida_base.http.settings import allow_many_sockets, is_loopback
from infida_base.http.write_batcher import WriteBatcher

if TYPE_CHECKING:
    from infida.api.server.certificate import Certificate

_LAST_ANSWERS_SECONDS = 1


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config) -> None:
        super().__init__(config)
        self.finished = asyncio.Event()

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        # uvicorn would close the port at once, and a node has to drain first.
        yield

    async def main_loop(self) -> None:
        while not self.finished.is_set():
            await self.on_tick(0)
            close_overdue(self.server_state)
            await wait_for(self.finished, 1)


def close_overdue(state: ServerState) -> None:
    now = clock.now()
    for connection in list(state.connections):
        if isinstance(connection, Connection):
            connection.close_if_overdue(now)


async def serve(settings: Settings, terminal: Terminal) -> None:
    """Run the node until a signal, or until a supervisor closes standard input."""
    stop = _stop_event(settings.supervised)
    allow_many_sockets()
    follower = settings.follower if isinstance(settings, FollowingSettings) else None
    memory = ProofMemory.of(settings)
    if follower:
        # The address is not known yet. Nodes on loopback share a generated secret.
        secret = read_secret(PEER_SECRET) if read_secret(NODE_KEY) else peer_secret("localhost")
        await follower.start(Credentials.from_environment(settings.name, secret, memory))
    network = settings.load_network()
    host, port = settings.address(network)
    has_keys = bool(read_secret(NODE_KEY)) or any(each.keys for each in network.spec.nodes)
    secret, api_key = peer_secret(host, settings.make_secret, has_keys), read_api_key(network)
    credentials = Credentials.from_environment(settings.name, secret, memory)
    node = Node(settings, network, credentials)
    gateway = Gateway(node, Access(credentials, api_key), settings.own_url(network))
    certificate = _certificate(gateway, settings)
    server = _Server(http_config(gateway, settings, certificate))
    listener = listen(settings.name, host, port)
    _announce(node, listener, guarded=bool(api_key or network.spec.clients) or is_loopback(host))
    _tune_garbage_collection()

    def on_hangup() -> None:
        if terminal.was_closed():
            stop.set()
            return
        log.info("got SIGHUP, and reads its files again")
        node.reloader.read_soon()
        if certificate:
            certificate.renew()

    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, on_hangup)
    serving = asyncio.create_task(server.serve([listener]))
    running = asyncio.create_task(node.run())
    last_seen = LastSeenFile(StateFile(network, node.name).path.with_suffix(".seen"))
    summarising = asyncio.create_task(gateway.fleet.run(last_seen))
    stopping = asyncio.create_task(stop.wait())
    jobs = [
        serving,
        running,
        summarising,
        asyncio.create_task(follow_credentials(credentials, gateway)),
        asyncio.create_task(memory.keep()),
    ]
    if certificate:
        jobs.append(asyncio.create_task(certificate.follow()))
    if follower:
        node.problem_sources.append(follower.problems)
        jobs.append(asyncio.create_task(follower.follow(node.reloader, credentials)))
    await asyncio.wait([*jobs, stopping], return_when=asyncio.FIRST_COMPLETED)
    for task in jobs:
        if task.done():
            # A job ends only when something has gone wrong. This raises its error.
            task.result()
            return
    await node.drain()
    gateway.wake()
    server.finished.set()
    await serving
    running.cancel()
    summarising.cancel()
    if gateway.tracer is not None:
        flushing = asyncio.create_task(asyncio.to_thread(gateway.tracer.flush))
        await asyncio.wait([flushing], timeout=1)
    log.info("stopped")


async def follow_credentials(credentials: Credentials, gateway: Gateway) -> None:
    """Use a key or a secret whose file has changed, with no restart."""
    node, reported = gateway.node, list[str]()
    node.problem_sources.append(lambda: credentials.problems(node.network))
    while True:
        if credentials.refresh(node.network):
            log.info("uses a changed key or peer secret")
            for peer in node.upstream.peers.values():
                peer.http.sign_again()
            gateway.adopt(node.network)
        before, reported = reported, credentials.problems(node.network)
        for problem in set(reported) - set(before):
            log.warning("%s", problem)
        await asyncio.sleep(1)


def _stop_event(supervised: bool) -> asyncio.Event:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.set)

    def orphaned() -> None:
        loop.remove_reader(sys.stdin)
        stop.set()

    if supervised:
        loop.add_reader(sys.stdin, orphaned)
    return stop


def _certificate(gateway: Gateway, settings: Settings) -> "Certificate | None":
    if settings.tls_cert is None:
        url = settings.peer_url(gateway.node.network, settings.name)
        if url.startswith("https") and settings.port is None:
            raise InputError(
                f"'{settings.name}' is reached at {url}: give --tls-cert and --tls-key, "
                "or --port if a proxy ends TLS in front of it"
            )
        return None
    # A node without TLS does not pay for the memory of the X.509 library.
    from infida.api.server.certificate import Certificate

    certificate = Certificate(settings.name, settings.tls_cert, settings.tls_key)
    gateway.metrics.register(certificate)
    gateway.node.problem_sources.append(certificate.problems)
    return certificate


def http_config(
    gateway: Gateway, settings: Settings, certificate: "Certificate | None" = None
) -> uvicorn.Config:
    # Invalid requests get an error response. Logging them would let anyone fill the log.
    logging.getLogger("uvicorn.error").setLevel(logging.ERROR)
    shared = HeadCache(gateway), WriteBatcher()
    config = uvicorn.Config(
        create_app(gateway),
        http=cast(type[Connection], partial(FastConnection, *shared, newcomers=Newcomers())),
        ws="none",
        lifespan="off",
        interface="asgi3",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        backlog=4096,
        timeout_keep_alive=settings.idle_seconds,
        timeout_graceful_shutdown=_LAST_ANSWERS_SECONDS,
    )
    config.load()
    config.ssl = certificate.context if certificate else None
    return config


def _announce(node: Node, listener: socket.socket, guarded: bool) -> None:
    host, port = listener.getsockname()[:2]
    log.info("listening on %s:%d, running models on %s", host, port, node.runtime.description)
    if not guarded:
        log.warning("anyone who can reach this port may use it; set %s to stop that", API_KEY)


def _tune_garbage_collection() -> None:
    # A garbage collection over all imported objects would stall requests for tens of ms.
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)
