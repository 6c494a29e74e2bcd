"""The callers of the public routes: the holder of the API key, and the clients in the file."""

import hmac
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from prometheus_client.core import CounterMetricFamily, Metric
from prometheus_client.registry import Collector

from infida.network import Network
from infida.network.keys import client_check
from infida.network.schema import ClientSpec
from infida.node.config.credentials import API_KEY
from infida.node.exchange.errors import RequestError
from infida.node.exchange.query import Query
from infida_base import clock

_OUTCOMES = {403: "forbidden", 429: "limited"}


class Client:
    """A client is one application. It keeps its rate and its counts when the file changes."""

    __slots__ = (
        "_allowance",
        "_counted_at",
        "answered",
        "is_operator",
        "name",
        "outcomes",
        "rps",
        "tasks",
    )

    def __init__(self, name: str) -> None:
        self.name, self.is_operator = name, False
        self.tasks: tuple[str, ...] | None = None
        """The client may use these tasks. None allows all tasks."""
        self.answered = 0
        self.outcomes: Counter[str] = Counter()
        """This counts the requests that got no answer."""
        self.rps, self._allowance, self._counted_at = 0.0, math.inf, 0.0

    def configure(self, spec: ClientSpec) -> None:
        self.tasks, self.rps, self.is_operator = spec.tasks, spec.rps or 0.0, spec.operator

    def may_use(self, task: str) -> bool:
        return self.tasks is None or task in self.tasks

    def check_task(self, task: str) -> None:
        """Raise a 403 error if the client may not use the task.

        An unknown task gets the same error, so that a client cannot learn which other tasks exist.
        """
        if self.tasks == ():
            raise RequestError(403, f"the network file lists no task for the key of '{self.name}'")
        if self.tasks is not None and task not in self.tasks:
            allowed = ", ".join(self.tasks)
            message = f"the key of '{self.name}' does not allow '{task}'; use one of: {allowed}"
            raise RequestError(403, message, tasks=self.tasks)

    def checked(self, query: Query) -> Query:
        """Check the query's task and return the query.

        If it names no task, it gets the client's first task.
        """
        if query.task is not None or self.tasks == ():
            self.check_task(query.task or "")
        elif self.tasks:
            return replace(query, task=self.tasks[0])
        return query

    def take_turn(self) -> None:
        """Count one request, or raise a 429 error if the client is over its rate.

        The limit is a token bucket that holds one second's requests and one more.
        """
        if rps := self.rps:
            now = clock.now()
            allowance = min(self._allowance + (now - self._counted_at) * rps, rps + 1)
            self._counted_at = now
            if allowance < 1:
                self._allowance = allowance
                message = f"the key of '{self.name}' allows {rps:g} requests a second; send fewer"
                seconds = math.ceil((1 - allowance) / rps)
                raise RequestError(429, message, retry_after_seconds=seconds)
            self._allowance = allowance - 1

    def return_turn(self) -> None:
        self._allowance += 1

    def count(self, outcome: object) -> None:
        if isinstance(outcome, RequestError):
            self.outcomes[_OUTCOMES.get(outcome.status, outcome.outcome)] += 1
        elif isinstance(outcome, Exception):
            self.outcomes["failed"] += 1
        else:
            self.answered += 1


class ClientKeys(Collector):
    def __init__(self, node: str, api_key: str | None) -> None:
        self._node, self._api_key = node, api_key.encode() if api_key else None
        self._clients: dict[str, Client] = {}
        self._by_check: dict[str, Client] = {}

    def adopt(self, network: Network) -> None:
        specs, known = network.spec.clients, self._clients
        self._clients = {spec.name: known.get(spec.name) or Client(spec.name) for spec in specs}
        self._by_check = {check: self._clients[s.name] for s in specs for check in s.keys}
        for spec in specs:
            self._clients[spec.name].configure(spec)

    def holder_of(self, *keys: bytes) -> Client | None:
        """Return the client that has one of these keys, or None for a caller with full rights.

        Raise a 401 error if a key is needed and none of these is valid.
        """
        if self._api_key is None and not self._clients:
            return None
        for key in filter(None, keys):
            if self._api_key is not None and hmac.compare_digest(key, self._api_key):
                return None
            # The time of this lookup reveals only something about a hash, and not about a key.
            if client := self._by_check.get(client_check(key)):
                return client
        needed = f"a client's key, or its {API_KEY}" if self._clients else f"its {API_KEY}"
        raise RequestError(401, f"this node needs {needed}: send it as 'Authorization: Bearer KEY'")

    def collect(self) -> Iterator[Metric]:
        meaning, labels = "Requests that entered here, by client.", ["node", "client", "outcome"]
        family = CounterMetricFamily("infida_client_requests", meaning, labels=labels)
        for client in self._clients.values():
            for outcome, count in {"ok": client.answered, **client.outcomes}.items():
                family.add_metric([self._node, client.name, outcome], count)
        yield family
