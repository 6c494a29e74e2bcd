"""Finding the key in a DeepStack form, and the room that uploads get until then."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from infida.api import form_keys
from infida.api.form_keys import FormKeys
from infida.node.exchange.errors import RequestError
from tests.fuzzing import cut

IMAGE = b'--b\r\nContent-Disposition: form-data; name="image"; filename="a"\r\n\r\nimage\r\n'
# As Python's requests, .NET and curl write it.
FIELDS = [
    b'--b\r\nContent-Disposition: form-data; name="api_key"\r\n\r\na key\r\n',
    b"--b\r\nContent-Type: a/b\r\nContent-Disposition: form-data; name=api_key\r\n\r\na key\r\n",
    b'--b\r\ncontent-disposition: form-data; name="api_key"\r\nContent-Type: a/b\r\n\r\na key\r\n',
]


def sender(*pieces):
    queue = asyncio.Queue()
    queue.send = lambda piece, more=True: queue.put_nowait({"body": piece, "more_body": more})
    for piece in pieces:
        queue.send(piece)
    return queue


@given(st.sampled_from([*FIELDS, b""]), st.booleans(), st.data())
def test_the_key_is_found_however_the_body_is_cut_and_no_byte_is_lost(field, first, data):
    body = (field + IMAGE if first else IMAGE + field) + b"--b--\r\n"

    async def read():
        upload, again = sender(*data.draw(cut(body))), b""
        upload.send(b"", more=False)
        key, receive = await FormKeys().read(upload.get)
        while True:
            again += (message := await receive())["body"]
            if not message["more_body"]:
                return key, again

    assert asyncio.run(read()) == (b"a key" if field else b"", body)


def test_the_oldest_uploads_make_room_for_a_new_one(monkeypatch):
    monkeypatch.setattr(form_keys, "MAX_WAITING_BYTES", 1000)

    async def read():
        keys, strangers = FormKeys(), [sender(bytes(250)) for _ in range(4)]
        stalled = [asyncio.create_task(keys.read(each.get)) for each in strangers]
        await asyncio.sleep(0)
        assert (await keys.read(sender(IMAGE, FIELDS[0]).get))[0] == b"a key"
        for stranger in strangers:
            stranger.send(b"", more=False)
        with pytest.raises(RequestError, match="yet to show their key"):
            await stalled[0]
        assert [key for key, _ in await asyncio.gather(*stalled[1:])] == [b""] * 3

    asyncio.run(read())
