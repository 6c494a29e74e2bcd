from infida.node.peers.backpressure import PROBE_SECONDS, THROTTLE_SECONDS, Backpressure


def passing(backpressure, task, now):
    return sum(backpressure.allows(task, now) for _ in range(100))


def test_after_a_refusal_only_answers_and_time_let_that_task_through():
    backpressure = Backpressure()
    backpressure.refused("cats", 0)
    assert (passing(backpressure, "cats", 0), passing(backpressure, "dogs", 0)) == (8, 100)
    backpressure.answered("cats")
    assert passing(backpressure, "cats", 0) == 3
    assert passing(backpressure, "cats", PROBE_SECONDS) == 1
    assert passing(backpressure, "cats", THROTTLE_SECONDS + 0.01) == 100


def test_credit_cannot_be_hoarded_for_the_next_surge():
    backpressure = Backpressure()
    backpressure.refused("cats", 0)
    for _ in range(50):
        backpressure.answered("cats")
    backpressure.refused("cats", 0)
    assert passing(backpressure, "cats", 0) == 8
