import pytest

from infida.node.peers.link import Link
from infida.node.peers.link_rate import LinkRate


def send_steadily(rate, start, seconds, bytes_per_second, gap=0.2, size=70_000):
    """Uploads that queue behind each other, as on a real link."""
    arrived = start
    for number in range(round(seconds / gap)):
        sent = start + number * gap
        arrived = max(arrived, sent) + size / bytes_per_second
        rate.observe(sent, arrived, size)
    return arrived


@pytest.mark.parametrize(("before", "after"), [(6e6, 2.5e5), (2.5e5, 1.25e6), (1e5, 2e5)])
def test_the_rate_follows_a_change_within_two_seconds_of_uploads(before, after):
    rate = LinkRate()
    end = send_steadily(rate, 0, 10, before)
    assert rate.bytes_per_second == pytest.approx(before, rel=0.02)
    send_steadily(rate, end + 0.01, 2, after)
    assert rate.bytes_per_second == pytest.approx(after, rel=0.05)


def test_one_stall_of_the_host_is_not_a_narrow_link():
    rate = LinkRate()
    end = send_steadily(rate, 0, 2, 1e7)
    rate.observe(end + 0.2, end + 0.5, 70_000)
    assert rate.bytes_per_second == pytest.approx(1e7)


def test_a_burst_that_a_shaper_lets_through_only_suggests_a_higher_rate():
    rate = LinkRate()
    rate.restart(1e5)
    rate.observe(0, 0.001, 20_000)
    assert (rate.bytes_per_second, rate.may_be_higher) == (1e5, True)


def test_uploads_leave_in_turn_and_those_far_too_late_are_rerouted():
    link, rerouted = Link(), []
    link.configure(8, imposed=False)
    uploads = [link.start(100_000, 0, 0, lambda n=n: rerouted.append(n)) for n in range(5)]
    assert [upload.sent for upload in uploads] == pytest.approx([0, 0.05, 0.15, 0.25, 0.35])
    assert link.wait_ms(0) == pytest.approx(500)
    assert not link.is_overdue(0.3) and link.is_overdue(0.5)
    link.finish(uploads[0], 1.0, arrived=1.0)
    assert rerouted == [3, 4] and link.wait_ms(1.0) == pytest.approx(2000)
