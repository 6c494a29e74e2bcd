"""A proxy between two nodes never makes one client get another's answer."""

import pytest

from tests.live import Cluster, chain
from tests.proxy import proxy


@pytest.mark.parametrize("fault", ["early hints", "replayed answer"])
def test_each_client_gets_its_own_answer(tmp_path, fault):
    earlier = []

    def tamper(request, body):
        if not request.path.startswith("/peer/infer"):
            return body
        if fault == "early hints":
            request.wfile.write(b"HTTP/1.1 103 Early Hints\r\n\r\n")
            return body
        head = b"HTTP/1.1 200 OK\r\nx-infida-request: %b\r\ncontent-length: %d\r\n\r\n"
        earlier.append(head % (request.headers["x-infida-request"].encode(), len(body)) + body)
        if len(earlier) != 2:
            return body
        request.wfile.write(earlier[0])
        return None

    cluster = Cluster(tmp_path, chain(rtts=(1,), memory_mb=0))
    with proxy(cluster.port("cloud"), cluster.base_port + 9, tamper):
        cluster.start("cloud", f"--port={cluster.base_port + 9}")
        with cluster:
            tasks = ["cats", "dogs"] * 3
            answers = [cluster.infer("edge", task=task).json() for task in tasks]
    # The request whose answer was replaced is sent again, or refused if its connection was new.
    served = [
        (answer["task"], task)
        for answer, task in zip(answers, tasks, strict=True)
        if "task" in answer
    ]
    assert len(served) >= (6 if fault == "early hints" else 5)
    assert all(got == asked for got, asked in served)
