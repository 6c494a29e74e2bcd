import asyncio

import pytest

from infida.node.peers.link import Link, Upload
from infida.node.peers.link_rate import LinkRate
from infida.rehearsal.loop import virtual_time
from infida_base import clock
from tests.node.test_fair_queue import ALARM, FLOOD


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


def test_uploads_leave_in_turn_and_an_alarm_goes_first():
    link, sent = Link(), []

    async def send():
        link.configure(8, imposed=False)
        began = clock.now()
        tasks = [*[FLOOD] * 4, ALARM]
        uploads = [
            Upload(
                task, 100_000, lambda _, task=task: sent.append((task.name, clock.now() - began))
            )
            for task in tasks
        ]
        for upload in uploads:
            link.send(upload, upload.size)
        assert [link.wait_ms(began, task) for task in (FLOOD, ALARM)] == pytest.approx([500, 200])
        assert not link.is_overdue(began + 0.3) and link.is_overdue(began + 0.5)
        await asyncio.sleep(1)
        # The first upload took ten times as long as expected, so the others will too.
        link.finish(uploads[0], clock.now(), arrived=clock.now())
        assert link.wait_ms(clock.now()) == pytest.approx(4000, abs=1)

    with virtual_time(0) as loop:
        loop.run_until_complete(send())
    assert [name for name, _ in sent[:3]] == ["flood", "alarm", "flood"]
    assert [at for _, at in sent] == pytest.approx([0, 0.05, 0.15, 0.25, 0.35], abs=0.001)
