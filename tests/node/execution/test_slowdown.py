import pytest

from infida.node.execution.slowdown import Slowdown


def test_a_slow_device_slows_the_variants_that_are_not_loaded_too():
    timings = Slowdown()
    for _ in range(100):
        timings.observe("loaded", measured_ms=30, profiled_ms=10)
    assert timings.tick()
    assert timings.of("loaded") == pytest.approx(3, rel=0.01)
    assert timings.of("other") > 2
    assert timings.of("other", lasting=True) < 1.1


def test_a_wrong_profile_is_put_right_for_its_own_variant():
    timings = Slowdown()
    for _ in range(400):
        timings.observe("right", 10, 10)
        timings.observe("wrong", 20, 10)
    assert timings.of("right") == pytest.approx(1, rel=0.05)
    assert timings.of("wrong") == pytest.approx(2, rel=0.05)


def test_one_stall_is_soon_forgotten():
    timings = Slowdown()
    timings.observe("v", 10_000, 10)
    assert timings.of("v") < 1.3
    for _ in range(120):
        timings.tick()
    assert timings.of("v") == pytest.approx(1, abs=0.01)
