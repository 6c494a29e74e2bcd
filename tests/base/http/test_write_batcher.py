import asyncio
import socket

from infida_base import clock
from infida_base.http import write_batcher as writes


def test_a_write_after_a_pause_goes_at_once_and_the_next_ones_in_order(monkeypatch):
    async def exchange(ours, theirs):
        loop = asyncio.get_running_loop()
        transport, _ = await loop.create_connection(asyncio.Protocol, sock=ours)
        box = writes.WriteBatcher()
        for now, data in [(1, b"a"), (1, b"b"), (2, b"c")]:
            monkeypatch.setattr(clock, "now", lambda now=now: now)
            box.write(transport, data)
        at_once = theirs.recv(10)
        await asyncio.sleep(0)
        later = theirs.recv(10)
        transport.close()
        return at_once, later

    ours, theirs = socket.socketpair()
    with theirs:
        theirs.settimeout(10)
        assert asyncio.run(exchange(ours, theirs)) == (b"a", b"bc")
