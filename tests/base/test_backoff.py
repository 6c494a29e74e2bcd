from infida_base.backoff import Backoff, Pause


def test_a_pause_doubles_up_to_its_limit_and_starts_again():
    pause, lengths = Pause(0.5, 3), []
    for _ in range(5):
        lengths.append(pause.seconds)
        pause.double()
    assert lengths == [0.5, 1, 2, 3, 3]
    pause.reset()
    assert pause.seconds == 0.5


def test_each_failing_thing_has_its_own_pause():
    backoff = Backoff(longest_seconds=5)
    assert [backoff.failed("disk", now=0) for _ in range(4)] == [1, 2, 4, 5]
    assert backoff.failed("link", now=0) == 1
    assert [backoff.remaining(key, now=2) for key in ("disk", "link", "other")] == [3, 0, 0]


def test_a_success_or_a_long_calm_starts_the_pause_again():
    backoff = Backoff(longest_seconds=5)
    assert [backoff.failed("disk", now) for now in (0, 6, 14)] == [1, 2, 1]
    backoff.succeeded("disk")
    assert backoff.remaining("disk", now=14) == 0
    assert backoff.failed("disk", now=14) == 1
