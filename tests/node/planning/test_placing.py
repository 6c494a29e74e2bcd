"""The online policies on live nodes."""

import json

import pytest

from infida.network import load_network
from infida.node.planning.state import VERSION, StateFile
from tests.live import Cluster, Traffic, chain, real_pair, until
from tests.virtual import Net


@pytest.mark.parametrize("policy", ["infida-stable", "infida", "olag", "lru"])
def test_the_loaded_models_follow_the_demand(tmp_path, policy):
    with Net(tmp_path, chain(rtts=(80,), tasks=("cats", "dogs", "birds")), policy) as net:
        for task in ("dogs", "birds"):
            stream = net.send("edge", 20, 200, [task])
            assert net.loaded("edge") == {f"{task}/small"} and stream.statuses == {200: 200}
            assert stream.after(5).served_by.keys() == {"edge"}


@pytest.mark.parametrize("policy", ["infida-stable", "infida"])
def test_control_messages_place_a_second_task_at_the_next_node(tmp_path, policy):
    with Net(tmp_path, chain(), policy) as net:
        net.send("edge", 40, 2400, ["cats", "dogs"], wait=False)
        net.until(lambda: net.loaded("edge") | net.loaded("middle") == {"cats/small", "dogs/small"})


def test_bytes_that_only_begin_like_an_image_move_no_model(tmp_path):
    # At this alpha the repository's own model is the small one.
    network = real_pair(["tiny-288p", "tiny-416p"], memory_mb=200, alpha=0)
    junk, loads = b"\xff\xd8\xff\xe0abc", 'infida_model_events_total{event="load"'
    with Cluster(tmp_path, network) as cluster:
        for parameters in [{}, {"min_accuracy": 38}] * 5:
            assert cluster.infer("edge", junk, **parameters).status_code == 400
        assert cluster.infer("edge", min_accuracy=99).status_code == 422
        slot = cluster.status("edge")["slot"]
        until(lambda: cluster.status("edge")["slot"] > slot + 3)
        assert [cluster.metric(name, loads) for name in ("edge", "cloud")] == [0, 1]
        assert cluster.infer("edge", min_accuracy=38).json()["variant"] == "tiny-416p"
        until(lambda: cluster.served_by("edge") == "edge")


class TestSavedState:
    @pytest.fixture
    def cluster(self, tmp_path):
        network = chain(rtts=(80,), memory_mb=200)
        with Cluster(tmp_path, network, env={"INFIDA_HOME": str(tmp_path / "home")}) as cluster:
            with Traffic(cluster.url("edge"), ["cats", "dogs"]):
                until(lambda: len(cluster.loaded("edge")) == 2)
                until(
                    lambda: [
                        p
                        for p in self.files(cluster)
                        if len(json.loads(p.read_text())["held"]) == 2
                    ]
                )
            yield cluster

    def files(self, cluster, pattern="edge-*.json"):
        return list((cluster.folder / "home" / "state").glob(f"*/{pattern}"))

    def come_back(self, cluster, *flags):
        # With slots this long, whatever is loaded came from the file.
        cluster.start("edge", "--slot-seconds=3600", *flags)
        cluster.wait_ready("edge")
        return cluster.loaded("edge")

    def test_a_killed_node_comes_back_with_what_still_applies(self, cluster):
        cluster.kill("edge")
        assert self.come_back(cluster) == {"cats/small", "dogs/small"}
        cluster.kill("edge")
        cluster.write(chain(rtts=(80,), tasks=("birds", "dogs", "cats"), memory_mb=150))
        cluster.restart("cloud")
        assert self.come_back(cluster) == {"cats/small"}
        cluster.kill("edge")
        assert self.come_back(cluster, "--fresh") == set()

    def test_a_corrupt_or_newer_file_is_set_aside_whole(self, cluster):
        [path] = self.files(cluster)
        newer = json.dumps(json.loads(path.read_text()) | {"version": VERSION + 1})
        for content, words in ((newer[:40], "it is corrupt"), (newer, "it has version 2")):
            cluster.kill("edge")
            path.write_text(content)
            assert self.come_back(cluster) == set()
            until(lambda words=words: words in cluster.log("edge"))
            assert content in [aside.read_text() for aside in self.files(cluster, "*.corrupt")]


def test_a_disk_that_cannot_be_written_does_not_stop_serving(tmp_path):
    env = {"INFIDA_HOME": "/dev/full"}
    with Cluster(tmp_path, chain(rtts=(80,)), env=env) as cluster:
        until(lambda: cluster.served_by("edge") == "edge")
        until(lambda: "cannot save the state" in cluster.log("edge"))
        assert cluster.infer("edge").is_success


def test_state_written_as_version_1_is_read(tmp_path):
    file = StateFile(load_network("paper-2"), "../odd/name")
    file.path = tmp_path / file.path.name
    file.path.write_text(
        '{"version": 1, "policy": "lru", "slot": 7, "learned": {},'
        ' "held": [{"task": "task-01", "variant": "512p", "copies": 2}]}'
    )
    state = file.read()
    assert (state.slot, state.held[0].variant, state.held[0].copies) == (7, "512p", 2)
    assert file.path.name.startswith("___odd_name-")
