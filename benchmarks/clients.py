"""CPU time a request of the HTTP clients that could forward and send, against one node."""

import asyncio
import time

import aiohttp
import uvloop
from pyreqwest.client import ClientBuilder

from benchmarks.driving import idle_model_node
from infida_base.http.client import HttpClient
from tests.live import JPEG

REQUESTS = 8000


async def compare(url):
    origin = HttpClient(url)
    async with aiohttp.ClientSession() as session, ClientBuilder().build() as client:

        async def with_aiohttp():
            async with session.post(f"{url}/infer", data=JPEG) as response:
                await response.read()

        async def with_pyreqwest():
            await (await client.post(f"{url}/infer").body_bytes(JPEG).build().send()).bytes()

        async def with_ours():
            await origin.request(origin.message(b"POST", b"/infer", JPEG))

        async def repeat(send, times):
            for _ in range(times):
                await send()

        for in_flight in (1, 32):
            for send in (with_aiohttp, with_pyreqwest, with_ours):
                began = time.process_time()
                await asyncio.gather(
                    *(repeat(send, REQUESTS // in_flight) for _ in range(in_flight))
                )
                cost = (time.process_time() - began) / REQUESTS * 1e6
                print(
                    f"{send.__name__.removeprefix('with_')}, {in_flight} in flight: {cost:.0f} µs"
                )
    origin.close()


with idle_model_node() as node:
    uvloop.run(compare(node.url("cloud")))
