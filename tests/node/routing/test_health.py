from infida.node.routing.health import Health
from infida.node.tuning import THROTTLE_SECONDS, THROTTLED_RETRY_SECONDS


def passing(health, now):
    return sum(health.allows(now) and not health.sent(now) for _ in range(100))


def test_after_a_refusal_only_answers_and_time_let_requests_through():
    health = Health()
    health.refused(0)
    assert passing(health, 0) == 8
    health.answered()
    assert passing(health, 0) == 3
    assert passing(health, THROTTLED_RETRY_SECONDS) == 1
    assert health.allows(THROTTLE_SECONDS + 0.01) and not health.limited


def test_credit_cannot_be_hoarded_for_the_next_surge():
    health = Health()
    health.refused(0)
    for _ in range(50):
        health.answered()
    health.refused(0)
    assert passing(health, 0) == 8


def test_only_silences_in_a_row_make_an_option_avoided():
    health = Health()
    for _ in range(5):
        assert not health.stayed_silent(0) and not health.stayed_silent(0)
        health.answered()
    assert [health.stayed_silent(0) for _ in range(4)] == [False, False, True, False]
    assert health.avoided and health.answered() and health.allows(0) and not health.avoided


def test_an_avoided_option_gets_a_retry_less_and_less_often():
    health = Health()
    for _ in range(3):
        health.stayed_silent(0)
    assert [second for second in range(125) if passing(health, second)] == [
        *(1, 3, 7, 15, 31, 61, 91, 121)
    ]


def avoided_for_hang_ups():
    health = Health()
    for _ in range(3):
        health.stayed_silent(0, has_hung_up=True)
    return health


def lost_retries(health, seconds):
    lost = []
    for second in range(seconds):
        if passing(health, second):
            health.stayed_silent(second, has_hung_up=True)
            lost.append(second)
    return lost


def test_retries_that_cost_clients_their_answers_soon_become_rare():
    assert lost_retries(avoided_for_hang_ups(), 60) == [1, 3, 23, 43]


def test_a_new_option_on_a_way_that_loses_its_clients_gets_only_one_quick_retry():
    assert lost_retries(Health.beside([avoided_for_hang_ups()], 0), 30) == [0, 20]
    assert not Health.beside([avoided_for_hang_ups(), Health()], 0).avoided


def test_an_option_whose_retry_nobody_wants_is_forgiven_less_and_less_often():
    health, forgiven = avoided_for_hang_ups(), []
    for second in range(200):
        if health.forgive(second):
            forgiven.append(second)
            assert not health.avoided and health.stayed_silent(second)
    assert forgiven == [23, 66, 149]
