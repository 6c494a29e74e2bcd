"""Real nodes behind a throttling proxy, or a rate that `inject_rtt` imposes."""

import io

import pytest
from PIL import Image

from infida_models.storage.store import ModelStore
from tests.live import JPEG, Traffic, chain, infida, real_pair, until
from tests.throttle import camera_frame, throttled
from tests.virtual import Net

LARGE = JPEG + bytes(50_000)


def link_of(cluster, node="edge"):
    return cluster.status(node)["upstream"][0]


def row_of(answer, node):
    return next(row for row in answer["explain"]["options"] if row["node"] == node)


@pytest.mark.slow
def test_a_surge_is_shed_and_the_slow_link_is_not_taken_for_dead(tmp_path):
    network = chain(rtts=(1,), memory_mb=0, inject_rtt=False)
    with throttled(tmp_path, network, 1) as (cluster, _):
        with Traffic(cluster.url("edge"), clients=12, image=LARGE) as traffic:
            until(lambda: traffic.statuses[200] >= 12)
            link = link_of(cluster)
        assert set(traffic.statuses) == {200, 503}
        assert traffic.errors == {
            "the link to cloud cannot carry more images; try again in a second"
        }
        assert link["mbit_s"] == pytest.approx(1, rel=0.4) and link["use"] > 0.5
        assert "cannot reach" not in cluster.log("edge")
        assert cluster.metric("edge", "infida_link_sent_bytes_total") >= 12 * len(LARGE)
        assert "edge > cloud" in infida("status", f"--url={cluster.url('edge')}").stdout


def test_an_imposed_rate_counts_on_every_hop_once_and_is_shared_by_the_tasks(tmp_path):
    network = chain(rtts=(2, 3), memory_mb=0)
    network["links"][0]["mbit_s"], network["links"][1]["mbit_s"] = 8, 2
    with Net(tmp_path, chain(rtts=(0, 0), memory_mb=0)) as net:
        net.restart_with(network)
        answer = net.send("edge", 2, 5, image=LARGE, explain=True)[-1].answer
        row, upload_ms = row_of(answer, "cloud"), len(LARGE) / 1000 + len(LARGE) / 250
        assert row["upload_ms"] == pytest.approx(upload_ms, abs=0.2)
        assert row["cost_ms"] == pytest.approx(35 + upload_ms, abs=1)
        assert answer["timing_ms"]["total"] == pytest.approx(15 + upload_ms, abs=2)
        assert net.metric("middle", "infida_peer_lag_seconds") == 0
        statuses = net.burst("edge", 16, tasks=["cats", "dogs"], image=LARGE).statuses
        assert set(statuses) == {200, 503} and statuses[200] >= 5


@pytest.mark.slow
def test_a_frame_is_shrunk_only_where_that_pays_and_is_allowed(tmp_path, data):
    network = real_pair(["tiny-416p"], tasks=["objects", "evidence"], inject_rtt=False)
    network["tasks"][1]["shrink"] = False
    upright = camera_frame((data / "photos/dog.jpg").read_bytes())
    buffer, exif = io.BytesIO(), Image.Exif()
    exif[0x0112] = 6
    turned = Image.open(io.BytesIO(upright)).transpose(Image.Transpose.ROTATE_90)
    turned.save(buffer, "JPEG", quality=92, exif=exif)
    frame = buffer.getvalue()

    def send(image=frame, **parameters):
        before = link_of(cluster)["sent_bytes"]
        answer = cluster.infer("edge", image, min_score=0.6, **parameters).json()
        return answer, link_of(cluster)["sent_bytes"] - before

    with throttled(tmp_path, network, 10) as (cluster, link):
        (small, small_bytes), (whole, whole_bytes) = send(), send(shrink=False)
        assert small_bytes < 100_000 < whole_bytes == len(frame) == send(task="evidence")[1]
        assert link_of(cluster)["saved_bytes"] == len(frame) - small_bytes
        assert small["image"] == whole["image"] == {"width": 1920, "height": 1080}
        boxes = [{d["label"]: d["box"] for d in a["detections"]} for a in (small, whole)]
        assert boxes[0]["dog"] == pytest.approx(boxes[1]["dog"], abs=20)
        assert "error" in send(frame[:600] + bytes(300_000))[0]
        link.mbit_s = 10_000
        until(lambda: send()[1] == len(frame))


@pytest.mark.slow
def test_a_model_file_comes_in_pieces_while_requests_use_the_link(tmp_path, infida_home, data):
    home = ModelStore(tmp_path / "edge").root
    home.mkdir()
    (infida_home / "profiles").mkdir(exist_ok=True)
    (home / "profiles").symlink_to(infida_home / "profiles")
    network = real_pair(["tiny-288p"], memory_mb=100, inject_rtt=False)
    frame, env = camera_frame((data / "photos/dog.jpg").read_bytes()), {"INFIDA_HOME": str(home)}
    with throttled(tmp_path, network, 40, edge_env=env) as (cluster, _):
        with Traffic(cluster.url("edge"), clients=1, image=frame) as traffic:
            until(lambda: "fetched tiny-288p" in cluster.log("edge"), 120)
        assert set(traffic.statuses) == {200} and traffic.served_by["cloud"] > 5
