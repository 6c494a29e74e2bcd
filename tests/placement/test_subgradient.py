"""The control messages against the paper's equation, written out with a view of the whole path."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from infida.network import Model, Site
from infida.placement import Probe, Reply, RequestType, Usage
from infida.placement.subgradient import Subgradient, worst_needed_cost

SECONDS = 10.0


@dataclass
class Stop:
    """A node of a line, `distance_ms` from its start. Arrays have one element a copy."""

    site: Site
    distance_ms: float
    model_of: np.ndarray
    fractions: np.ndarray
    loaded: np.ndarray
    served: dict

    def open_slot(self):
        held = np.bincount(self.model_of[self.loaded], minlength=len(self.site.models))
        usage = Usage(SECONDS, held, served=self.served)
        return Subgradient(self.site, self.model_of, self.fractions, self.loaded, usage)


def random_line(seed):
    rng = np.random.default_rng(seed)
    length = rng.integers(1, 5)
    counts = {
        RequestType(task, str(entry)): rng.uniform(10, 900)
        for task in "ab"
        for entry in range(length)
    }
    stops = []
    for index, distance in enumerate(rng.uniform(0, 30, length).cumsum()):
        models = tuple(
            Model(task, str(v), rng.uniform(70, 100), 1, rng.uniform(1, 40), rng.uniform(5, 60), 2)
            for task in "ab"
            for v in range(3)
        )
        model_of = np.repeat(np.arange(6), 2)
        loaded = rng.random(12) < 0.4
        served = {
            kind: {m: rng.uniform(0, 150) for m in model_of[loaded] if models[m].task == kind.task}
            for kind in counts
            if int(kind.entry) <= index
        }
        fractions = rng.choice([0, 0.1, 0.3, 1], 12)
        site = Site(str(index), 1.0, SECONDS, False, 6.0, models)
        stops.append(Stop(site, distance, model_of, fractions, loaded, served))
    return stops, counts, stops[-1].distance_ms + rng.uniform(5, 70)


def by_the_equation(stops, counts, repository_ms):
    gradient = np.zeros((len(stops), stops[0].model_of.size))
    for kind, count in counts.items():
        entry = int(kind.entry)
        start = stops[entry].distance_ms
        ranked = [(repository_ms - start, count, 1.0, None)]
        for index, stop in list(enumerate(stops))[entry:]:
            for copy, position in enumerate(stop.model_of):
                model = stop.site.models[position]
                if model.task != kind.task:
                    continue
                capacity = model.capacity_rps * SECONDS
                if stop.loaded[copy]:
                    others = sum(s.get(position, 0) for k, s in stop.served.items() if k != kind)
                    capacity -= others / stop.loaded[stop.model_of == position].sum()
                cost = stop.distance_ms - start + model.inference_ms + 100 - model.accuracy
                ranked.append(
                    (cost, np.clip(capacity, 0, count), stop.fractions[copy], (index, copy))
                )
        ranked.sort(key=lambda row: row[0])
        covered = np.cumsum([available * fraction for _, available, fraction, _ in ranked])
        worst = np.argmax(covered >= count * (1 - 1e-12))
        for cost, available, _, where in ranked[:worst]:
            gradient[where] += available * (ranked[worst][0] - cost)
    return gradient


def by_messages(stops, counts, repository_ms, repeats=1):
    nodes = [stop.open_slot() for stop in stops]
    for kind, count in [*counts.items()] * repeats:
        entry = int(kind.entry)
        start = stops[entry].distance_ms
        message, visited = Probe(*kind, count / SECONDS), []
        for node, stop in zip(nodes[entry:], stops[entry:], strict=True):
            probe = replace(message, rtt_ms=stop.distance_ms - start)
            visited.append((node, probe))
            if isinstance(message := node.climb(probe), Reply):
                break
        else:
            message = Reply(worst_needed_cost(message, repository_ms - start))
        for node, probe in reversed(visited):
            node.descend(probe, message)
    return np.array([node.take() for node in nodes])


@given(st.integers(0, 10**6), st.integers(1, 2))
def test_messages_give_the_papers_subgradient_however_often_they_come(seed, repeats):
    line = random_line(seed)
    assert by_messages(*line, repeats) == pytest.approx(by_the_equation(*line), abs=1e-6)


def lone_model(distance_ms, inference_ms, fraction):
    site = Site("n", 1.0, SECONDS, False, 1.0, (Model("a", "v", 100, 1, inference_ms, 10),))
    return Stop(site, distance_ms, np.array([0]), np.array([fraction]), np.array([False]), {})


def test_a_cheaper_model_upstream_comes_before_one_that_covers_the_demand_at_the_entry():
    stops = [lone_model(0, 50, 1.0), lone_model(10, 5, 0.5)]
    gradient = by_messages(stops, {RequestType("a", "0"): 100}, repository_ms=90)
    assert gradient.tolist() == [[0], [100 * (50 - 15)]]


def test_only_models_cheaper_than_the_repository_earn():
    stops = [lone_model(0, 50, 0.1), lone_model(10, 5, 0.1)]
    gradient = by_messages(stops, {RequestType("a", "0"): 100}, repository_ms=40)
    assert gradient.tolist() == [[0], [100 * (40 - 15)]]


def test_a_probe_stops_where_nothing_further_up_can_matter():
    node = lone_model(30, 5, 1.0).open_slot()
    assert node.climb(replace(node.climb(Probe("a", "0", 10)), rtt_ms=30)) == Reply(5)
