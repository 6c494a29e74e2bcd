"""Strategies that cut and damage HTTP messages. CI runs them seeded and briefly."""

import os
from itertools import pairwise

from hypothesis import settings
from hypothesis import strategies as st

_LONG = os.environ.get("FUZZ_EXAMPLES")
fuzz = settings(max_examples=int(_LONG or 300), derandomize=not _LONG)

_SCRAPS = st.binary(max_size=4) | st.sampled_from(
    [
        *(b"\r\n", b"\r\n\r\n", b"\n", b"\r", b" ", b"\t", b":", b"\0", b"0", b"-1", b"9" * 20),
        b"content-length: 3\r\n",
        b"Content-Length:7\r\n",
        b"transfer-encoding: chunked\r\n",
        b"connection: close\r\n",
        b"expect: 100-continue\r\n",
        b"x-infida-request: 0123456789abcdef\r\n",
    ]
)


@st.composite
def cut(draw, text):
    """`text` as the packets in which it may arrive."""
    places = draw(st.sets(st.integers(0, len(text)), max_size=5))
    return [text[start:end] for start, end in pairwise(sorted({0, *places, len(text)}))]


@st.composite
def damaged(draw, text):
    for _ in range(draw(st.integers(0, 3))):
        lines = [place + 1 for place, byte in enumerate(text) if byte == ord("\n")]
        start = draw(st.integers(0, len(text)) | st.sampled_from([0, *lines]))
        text = text[:start] + draw(_SCRAPS) + text[start + draw(st.integers(0, 3)) :]
    return text
