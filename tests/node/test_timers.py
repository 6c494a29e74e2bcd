import asyncio

from infida.node.scheduling.timers import Timers, wait_for
from infida_base import clock


def test_timers_are_set_for_the_millisecond_that_holds_their_moment(monkeypatch):
    async def delay_for(moment):
        delays = []
        with monkeypatch.context() as patch:
            patch.setattr(clock, "now", lambda: 100.0005)
            patch.setattr(asyncio.get_running_loop(), "call_later", lambda s, *_: delays.append(s))
            Timers().call_at(moment, print, None)
        return delays[0]

    # From the middle of a millisecond, these are 4.6 and 5.4 ms away.
    assert [asyncio.run(delay_for(moment)) for moment in (100.0051, 100.0059)] == [0.005, 0.005]


def test_a_call_that_fails_does_not_take_the_others_of_its_millisecond_with_it():
    async def ring():
        timers, rung, moment = Timers(), asyncio.Event(), clock.now() + 0.002
        timers.call_at(moment, int, "no number")
        timers.call_at(moment, asyncio.Event.set, rung)
        await wait_for(rung, 10)
        return rung.is_set()

    assert asyncio.run(ring())
