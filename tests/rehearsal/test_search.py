"""The search passes on the real code, and each of its checks fails on a node that breaks it."""

import pytest

from infida.cli import main
from infida.node.peers.peer import Peer
from infida.node.planning.holdings import Holdings
from infida.node.requests.admission import Request
from infida.node.requests.dispatch import Dispatch
from infida.node.routing.health import Health
from infida.node.routing.table import Tables
from infida.placement.registry import DEFAULT_POLICY
from infida.rehearsal.search import search

pytestmark = pytest.mark.untimed


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 80))]
)
def test_no_rule_is_broken(seed):
    assert search(seed, DEFAULT_POLICY)[1] == []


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
        lambda s, task, old: make(s, task.model_copy(update={"stay_at_site": False}), old),
    )


def never_back(patch):
    accept = Peer._accept

    def accept_unless_lost(self, *arguments, **keys):
        if self.up:
            self.was_up = True
        if self.up or not hasattr(self, "was_up"):
            accept(self, *arguments, **keys)

    patch.setattr(Peer, "_accept", accept_unless_lost)


ANSWER = (
    b'{"task":"cats","variant":"large","node":"west","accuracy":1,"path":["x"],'
    b'"timing_ms":{"total":1}}'
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sabotage", "words"),
    [
        (never_due, "ended after"),
        (no_second_attempt, "with a model in reach"),
        (no_budget, " holds "),
        (leaking, "has grown"),
        (wrong_answer, "the answer of another"),
        (leaving, "stay_at_site went from"),
        (never_back, "after the faults a request costs"),
    ],
)
def test_a_broken_node_is_found(monkeypatch, sabotage, words):
    sabotage(monkeypatch)
    assert any(words in "".join(search(seed, DEFAULT_POLICY)[1]) for seed in range(60))


def test_a_failure_names_the_command_that_repeats_it(monkeypatch, capsys):
    no_budget(monkeypatch)
    with pytest.raises(SystemExit) as exit:
        main(["rehearse", "--search=1", "--seed=3"])
    output = capsys.readouterr().out
    assert exit.value.code == 1 and "FAULT" in output
    assert "repeat it with: infida rehearse --search 1 --seed 3" in output


@pytest.mark.parametrize(
    "seed",
    [250, 353, 619, 655],
    ids=["cut", "slow link", "avoided beyond a hub", "slow beyond a hub"],
)
def test_the_cost_returns_soon_after_the_way_up_has_recovered(seed):
    assert search(seed, DEFAULT_POLICY)[1] == []


def test_first_answers_do_not_evict_the_only_model_of_a_task_that_stays():
    assert search(1877, DEFAULT_POLICY)[1] == []
