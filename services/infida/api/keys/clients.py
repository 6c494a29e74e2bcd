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
    """One application. It lasts through changes to the file, and so do its rate and counts."""

    __slots__ = ("_allowance", "_counted_at", "_rps", "name", "outcomes", "tasks")

    def __init__(self, name: str) -> None:
        self.name = name
        self.tasks: tuple[str, ...] | None = None
        """None allows all."""
        self.outcomes: Counter[str] = Counter(ok=0)
        self._rps, self._allowance, self._counted_at = 0.0, math.inf, 0.0

    def configure(self, spec: ClientSpec) -> None:
        self.tasks, self._rps = spec.tasks, spec.rps or 0.0

    def may_use(self, task: str) -> bool:
        return self.tasks is None or task in self.tasks

    def check_task(self, task: str) -> None:
        """An unknown task gets the same answer, so that a client cannot learn of others."""
        if self.tasks is not None and task not in self.tasks:
            allowed = ", ".join(self.tasks)
            message = f"the key of '{self.name}' does not allow '{task}'; use one of: {allowed}"
            raise RequestError(403, message, tasks=self.tasks)

    def checked(self, query: Query) -> Query:
        """A query that names no task is for the client's first."""
        if query.task is not None:
            self.check_task(query.task)
        elif self.tasks is not None:
            return replace(query, task=self.tasks[0])
        return query

    def take_turn(self) -> None:
        """A token bucket that holds one second's requests and one more. Raises 429."""
        if rps := self._rps:
            now = clock.now()
            allowance = min(self._allowance + (now - self._counted_at) * rps, rps + 1)
            self._allowance, self._counted_at = allowance - (allowance >= 1), now
            if allowance < 1:
                message = f"the key of '{self.name}' allows {rps:g} requests a second; send fewer"
                seconds = math.ceil((1 - allowance) / rps)
                raise RequestError(429, message, retry_after_seconds=seconds)

    def return_turn(self) -> None:
        self._allowance += 1

    def count(self, outcome: object) -> None:
        if isinstance(outcome, RequestError):
            self.outcomes[_OUTCOMES.get(outcome.status, outcome.outcome)] += 1
        else:
            self.outcomes["failed" if isinstance(outcome, Exception) else "ok"] += 1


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
        """None for a caller with full rights. Raises 401."""
        if self._api_key is None and not self._clients:
            return None
        for key in filter(None, keys):
            if self._api_key is not None and hmac.compare_digest(key, self._api_key):
                return None
            # The time of this lookup tells only about a hash, from which no key follows.
            if client := self._by_check.get(client_check(key)):
                return client
        needed = f"a client's key, or its {API_KEY}" if self._clients else f"its {API_KEY}"
        raise RequestError(401, f"this node needs {needed}: send it as 'Authorization: Bearer KEY'")

    def collect(self) -> Iterator[Metric]:
        meaning, labels = "Requests that entered here, by client.", ["node", "client", "outcome"]
        family = CounterMetricFamily("infida_client_requests", meaning, labels=labels)
        for client in self._clients.values():
            for outcome, count in client.outcomes.items():
                family.add_metric([self._node, client.name, outcome], count)
        yield family
