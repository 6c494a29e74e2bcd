"""A ZeroMQ client that takes the steps of Frigate's detector."""

import contextlib
import json

import numpy as np
import pytest
import zmq

from infida.cameras.detector import as_jpeg
from infida.cameras.frigate.protocol import DEFAULT_LABELS, read_label_map, write_answer
from infida_base.errors import InputError
from infida_models.labels import COCO, COCO_BY_ID
from infida_models.vision.results import Detection
from tests.cameras.parts import Command
from tests.live import free_base_port, infida, until


@contextlib.contextmanager
def detector(folder, *flags):
    address = f"tcp://127.0.0.1:{free_base_port()}"
    with (
        Command(folder, "frigate", f"--listen={address}", *flags) as command,
        zmq.Context() as context,
        context.socket(zmq.REQ) as socket,
    ):
        socket.rcvtimeo, socket.linger = 30_000, 0
        socket.connect(address)
        socket.send_json({"model_request": True, "model_name": "cpu_model.tflite"})
        assert socket.recv_json().items() >= {"model_available": True, "model_loaded": True}.items()

        def detect(tensor, **changes):
            header = {"shape": tensor.shape, "dtype": tensor.dtype.name, "model_type": "ssd"}
            socket.send_multipart([json.dumps(header | changes).encode(), tensor.tobytes()])
            (answer,) = socket.recv_multipart()
            return np.frombuffer(answer, np.float32).reshape(20, 6)

        yield detect, command


@pytest.mark.slow
def test_a_region_gets_frigates_class_numbers_and_shares_in_any_tensor_form(node, dog, tmp_path):
    region = np.asarray(dog.resize((320, 320)))[None]
    answer = node.infer("cloud", as_jpeg(region[0]), task="dogs").json()
    left, top, right, bottom = answer["detections"][0]["box"]
    with detector(tmp_path, node.flag, "--timeout-ms=20000") as (detect, command):
        for tensor in (region, region.transpose(0, 3, 1, 2) / np.float32(255)):
            rows = detect(tensor)
            assert [*rows[:, 1]] == sorted(rows[:, 1], reverse=True)
            (found,) = rows[rows[:, 0] == 17]
            assert found[2:] * 320 == pytest.approx([top, left, bottom, right], abs=0.5)
        for wrong in ({"shape": [1, 9, 9, 3]}, {"shape": "x"}, {"dtype": "object"}):
            assert not detect(region, **wrong).any()
        assert command.stop() == 0
        assert "answered 5 regions; 3 had to be empty (3 unreadable)" in command.errors()


@pytest.mark.slow
def test_a_frozen_node_gives_empty_answers_that_are_counted(node, dog, tmp_path):
    region = np.asarray(dog.resize((320, 320)))[None]
    with detector(tmp_path, node.flag, "--timeout-ms=1000") as (detect, command):
        node.freeze("cloud")
        try:
            assert not any(detect(region).any() for _ in range(4))
        finally:
            node.thaw("cloud")
        until(lambda: detect(region).any())
        command.stop()
        assert " late)" in command.errors() and "Traceback" not in command.errors()


def test_labels_follow_the_label_map_and_only_twenty_are_sent(tmp_path):
    assert [DEFAULT_LABELS[name] for name in ("person", "truck", "stop sign", "toothbrush")] == [
        *(0, 7, 12, 89)
    ]
    (file := tmp_path / "map.txt").write_text("0  person\n2  car\n7  car\n\n9  Traffic light\n")
    labels = read_label_map(file)
    assert labels == {"person": 0, "car": 2, "traffic light": 9}
    found = [Detection(name, 0.5, (0, 10, 20, 30)) for name in ["cat", *["car"] * 25]]
    rows = np.frombuffer(write_answer(found, (80, 40), labels), np.float32).reshape(-1, 6)
    assert rows.tolist() == [[2, 0.5, 0.25, 0, 0.75, 0.25]] * 20
    file.write_text("helmet\nvest\n")
    assert read_label_map(file) == {"helmet": 0, "vest": 1}
    file.write_text("0 helmet\nvest\n")
    with pytest.raises(InputError, match="line 2"):
        read_label_map(file)


@pytest.mark.parametrize("order", [COCO, COCO_BY_ID[1:]], ids=["80 classes", "90 classes"])
def test_a_class_that_frigates_map_renames_keeps_its_number(tmp_path, order):
    names = ["car" if name in ("bus", "truck") else name for name in order]
    (file := tmp_path / "map.txt").write_text("".join(f"{n}  {x}\n" for n, x in enumerate(names)))
    labels = read_label_map(file)
    assert [labels[name] for name in ("car", "bus", "truck")] == [2, 5, 7]


@pytest.mark.slow
def test_frigate_is_answered_before_the_node_has_said_anything(node, dog, tmp_path):
    region = np.asarray(dog.resize((320, 320)))[None]
    node.freeze("cloud")
    try:
        with detector(tmp_path, node.flag, "--timeout-ms=1000") as (detect, _):
            assert not detect(region).any()
            node.thaw("cloud")
            until(lambda: detect(region).any())
    finally:
        node.thaw("cloud")


@pytest.mark.slow
def test_an_unknown_task_still_ends_the_command(node):
    result = infida(
        "frigate", node.flag, f"--listen=tcp://127.0.0.1:{free_base_port()}", "--task=dog"
    )
    assert result.returncode == 2 and "did you mean 'dogs'" in result.stderr
