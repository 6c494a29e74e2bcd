"""The search passes on the real code, and each of its checks fails on a node that breaks it."""

import typing
from collections import defaultdict
from pathlib import Path

import pytest
import yaml

from infida.cli import main
from infida.network import load_network
from infida.network.parts import Part
from infida.network.schema import NetworkSpec
from infida.node.audits.runs import Runs
from infida.node.config.reloading import Reloader
from infida.node.execution.pool import Pool
from infida.node.node import Node
from infida.node.peers.peer import Peer
from infida.node.planning.claims import Claims
from infida.node.planning.holdings import Holdings, Verdict
from infida.node.requests.admission import Request
from infida.node.requests.dispatch import Dispatch
from infida.node.routing.health import Health
from infida.node.routing.table import Tables
from infida.node.telemetry.logs import log
from infida.placement.claims import Rank
from infida.placement.registry import DEFAULT_POLICY
from infida.rehearsal.faults import Fault
from infida.rehearsal.search.cases import Case, Stream, as_network, draw_case
from infida.rehearsal.search.revocations import check_revocation
from infida.rehearsal.search.runs import check_case, search
from infida_base.document import Section
from infida_models.catalog import Catalog, Variant

pytestmark = pytest.mark.untimed

FOUND = yaml.safe_load(Path(__file__).with_name("found_cases.yaml").read_text())
# A rehearsal sets these itself. The variants' keys describe real model files, and none runs here.
CANNOT_DIFFER = {"version", "runtime", "inject_rtt", "catalog"} | {
    f"variant.{key}"
    for key in Variant.model_fields
    if key not in ("name", "accuracy", "memory_mb", "fps", "batch", "load_ms")
    if not key.endswith("accuracy_at")
}


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 80))]
)
def test_no_rule_is_broken(seed):
    assert search(seed, DEFAULT_POLICY)[1] == []


def keys_in(annotation, path=""):
    if isinstance(annotation, type) and issubclass(annotation, Section):
        for name, field in annotation.model_fields.items():
            yield path + name
            yield from keys_in(field.annotation, f"{path}{name}.")
    for argument in typing.get_args(annotation):
        yield from keys_in(argument, path)


def values_in(value, path=""):
    if isinstance(value, Section):
        for name in type(value).model_fields:
            yield path + name, repr(getattr(value, name))
            yield from values_in(getattr(value, name), f"{path}{name}.")
    elif isinstance(value, tuple):
        for each in value:
            yield from values_in(each, path)


def test_every_key_of_the_schemas_is_drawn():
    drawn = defaultdict(set)
    for network in (draw_case(seed).network for seed in range(100)):
        variants = sum(network.catalog.families.values(), ())
        for key, value in (*values_in(network.spec), *values_in(variants, "variant.")):
            drawn[key].add(value)
    keys = {*keys_in(NetworkSpec), *(f"variant.{key}" for key in Variant.model_fields)}
    assert {key for key in keys if len(drawn[key]) < 2} == CANNOT_DIFFER


def test_edits_add_remove_and_reorder_tasks_and_change_each_of_their_keys():
    changed = set()
    for case in map(draw_case, range(800)):
        before, after = case.network.written_tasks, case.changed.written_tasks
        if before != after:
            kinds = {-1: "remove", 0: "reorder" if {*before} == {*after} else "name", 1: "add"}
            changed.add(kinds.get(len(after) - len(before), "add"))
        for name in {*before} & {*after}:
            old, new = (dict(network.tasks[name]) for network in (case.network, case.changed))
            changed |= {key for key in old if old[key] != new[key]}
    keys = type(case.network.spec.tasks[0]).model_fields
    assert changed == {"add", "remove", "reorder", *keys}


def test_the_drawn_files_are_valid(tmp_path):
    for case in map(draw_case, range(40)):
        for network in (case.network, case.changed):
            written = network.spec.model_dump(mode="json", exclude_defaults=True)
            (tmp_path / "drawn.yaml").write_text(yaml.safe_dump(written))
            assert load_network(tmp_path / "drawn.yaml", network.catalog).spec == network.spec


def never_due(patch):
    patch.setattr(Request, "wake_at", lambda self, moment: None)


def no_second_attempt(patch):
    patch.setattr(Dispatch, "_on_due", lambda self: self._request.wake_at(float("inf")))
    patch.setattr(Health, "stayed_silent", lambda *_: False)
    patch.setattr("infida.node.execution.watchdog.Watchdog.tick", lambda *_: False)


def no_budget(patch):
    def hold_all(self, *_):
        self._pool.hold(dict.fromkeys(self._items.values(), 1), 1e9, lambda *_: "")

    patch.setattr(Holdings, "apply", hold_all)


def leaking(patch):
    start = Dispatch.start

    def start_and_keep(self):
        vars(self._context.tables.pool).setdefault("kept", []).extend([self] * 3)
        start(self)

    patch.setattr(Dispatch, "start", start_and_keep)


def wrong_answer(patch):
    patch.setattr("infida.node.exchange.answer.Answer.to_json", lambda self: ANSWER)


def leaving(patch):
    make = Tables._make
    patch.setattr(
        Tables,
        "_make",
        lambda s, task, *more: make(s, task.model_copy(update={"stay_at_site": False}), *more),
    )


def never_back(patch):
    accept = Peer._accept

    def accept_unless_lost(self, *arguments, **keys):
        if self.up:
            self.was_up = True
        if self.up or not hasattr(self, "was_up"):
            accept(self, *arguments, **keys)

    patch.setattr(Peer, "_accept", accept_unless_lost)


def raising_quietly(patch):
    async def reload(self):
        try:
            {}["task"]
        except KeyError:
            log.info("nothing to see")

    patch.setattr(Reloader, "reload", reload)


def forgetting(patch):
    patch.setattr(Pool, "rename", lambda *_: None)


def no_only_ways(patch):
    binding = Claims.binding
    patch.setattr(Claims, "binding", lambda s: (c for c in binding(s) if c.rank != Rank.ONLY_WAY))


def false_reason(patch):
    patch.setattr(Verdict, "explain", lambda *_, **__: "other nodes cannot take its requests")


def careless_audits(patch):
    patch.setattr(Runs, "_made_late", lambda *_: None)


ANSWER = (
    b'{"task":"cats","variant":"large","node":"west","accuracy":1,"path":["x"],'
    b'"timing_ms":{"total":1}}'
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sabotage", "words", "first_seed"),
    [
        (never_due, "ended after", 0),
        (no_second_attempt, "with a model in reach", 172),
        (no_budget, " holds ", 0),
        (leaking, "has grown", 0),
        (wrong_answer, "the answer of another", 0),
        (leaving, "stay_at_site went from", 0),
        (never_back, "after the faults a request costs", 0),
        (raising_quietly, "raised nothing to see", 0),
        (no_only_ways, "with a model in reach", 0),
        (false_reason, "with a working way up", 0),
        (forgetting, "an edit that did not concern it", 75),
        (careless_audits, "an audit at", 142),
    ],
)
def test_a_broken_node_is_found(monkeypatch, sabotage, words, first_seed):
    sabotage(monkeypatch)
    seeds = range(first_seed, first_seed + 60)
    assert any(words in "".join(search(seed, DEFAULT_POLICY)[1]) for seed in seeds)


@pytest.mark.parametrize(
    ("sabotaged", "words"),
    [
        ((Reloader, "_restrict"), "the key of 'removed' got"),
        ((Node, "restrict"), "stay_at_site left"),
        ((Part, "restricted_by"), "after a restart"),
    ],
)
def test_a_right_that_outlives_its_removal_is_found(monkeypatch, sabotaged, words):
    monkeypatch.setattr(*sabotaged, lambda self, _: self)
    found = (check_revocation(draw_case(seed).network, seed, DEFAULT_POLICY) for seed in range(60))
    assert any(words in line for lines in found for line in lines)


@pytest.mark.parametrize("seed", [108, 124])
def test_a_follower_that_cannot_read_its_catalog_still_takes_rights_away(seed):
    assert check_revocation(draw_case(seed).network, seed, DEFAULT_POLICY) == []


def test_a_failure_names_the_command_that_repeats_it(monkeypatch, capsys):
    no_budget(monkeypatch)
    with pytest.raises(SystemExit) as exit:
        main(["rehearse", "--search=1", "--seed=3"])
    output = capsys.readouterr().out
    assert exit.value.code == 1 and "FAULT" in output
    assert "repeat it with: infida rehearse --search 1 --seed 3" in output


@pytest.mark.parametrize("name", FOUND)
def test_a_fault_that_the_search_once_found_stays_mended(name):
    found = FOUND[name]
    catalog = Catalog(Path(), {"family": tuple(map(Variant.model_validate, found["family"]))})
    network = as_network(found["network"], catalog)
    changed = as_network(found["changed"], catalog) if "changed" in found else network
    faults = [*map(Fault.model_validate, found["faults"])]
    streams = [Stream(*row) for row in found["streams"]]
    case = Case(network, changed, faults, streams, found["image_bytes"], found["timeout_ms"])
    assert check_case(case, found["seed"], DEFAULT_POLICY)[0] == []
