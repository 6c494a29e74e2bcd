"""A node keeps its working model until the file of its successor has arrived."""

import shutil

import pytest

from infida.client import Client
from infida.network.schema import TaskSpec
from infida.node.execution.stand_ins import WorkingVariants, stand_ins
from infida_base.files import sha256_of
from infida_models.catalog import Variant, built_in_catalogs, load_catalog
from tests.live import Cluster, Traffic, sites, until
from tests.models.toys import colour_model, colour_variant, plain

RED = plain("red")


def variant(text, labels=("cat", "dog"), layout="yolov8"):
    """`a1` is version 1 of the variant `a`."""
    keys = {"file": "m.onnx", "sha256": text * 32, "layout": layout, "input": {"size": 64}}
    return Variant(name=text[0], accuracy=50, **keys).placed(None, labels)


@pytest.mark.parametrize(
    ("before", "wanted", "arrived", "kept"),
    [
        ("a1 b1", "a2 b2", "", "a1 b1"),
        ("a1 b1", "a2 b2", "a2", "b1"),
        ("a1 b1", "a1 b2", "", "b1"),
        ("a1 b1", "c1 d1", "", "a1 b1"),
        ("a1 b1", "c1 d1", "c1", ""),
        # A variant that was removed goes, though another has never been pulled.
        ("a1 b1", "a1 c1", "", ""),
        ("a1", "", "", ""),
    ],
)
def test_which_variants_stand_in(before, wanted, arrived, kept):
    before, wanted, arrived, kept = (
        [*map(variant, names.split())] for names in (before, wanted, arrived, kept)
    )
    task = TaskSpec(name="pets", models="pets", repository="cloud")
    assert stand_ins(task, before, wanted, (before + arrived).__contains__) == kept


def test_a_model_that_cannot_do_the_changed_task_does_not_stand_in():
    task, old = TaskSpec(name="pets", models="pets", repository="cloud"), [variant("a1")]
    assert not stand_ins(task, old, [variant("a2", layout="logits")], old.__contains__)
    owls = task.model_copy(update={"classes": ("owl",)})
    assert not stand_ins(owls, old, [variant("a2", ("cat", "owl"))], old.__contains__)


def test_the_saved_variants_are_read_back_the_same_and_a_damaged_file_is_no_obstacle(tmp_path):
    saved = {"own": (colour_variant(colour_model(tmp_path / "m.onnx"), mean=[1, 2, 3]),)}
    for path in built_in_catalogs().values():
        saved |= load_catalog(path).families
    WorkingVariants(path := tmp_path / "shop.models").replace(saved)
    assert WorkingVariants(path).by_task == saved
    path.write_bytes(path.read_bytes()[:100])
    assert WorkingVariants(path).by_task == {}


@pytest.mark.slow
def test_an_offline_shop_keeps_its_model_through_a_restart_and_rolls_back_offline(tmp_path):
    files = [colour_model(tmp_path / f"v{n}.onnx", ballast=9 * n) for n in (1, 2)]
    old, new = map(sha256_of, files)
    network = sites({"shop": {"memory_mb": 200}, "cloud": {}}, [("shop", "cloud", 80)])
    network |= {"runtime": "onnx", "inject_rtt": False}
    network["tasks"][0]["stay_at_site"] = True
    for node in network["nodes"]:
        node["device"] = "cpu"

    def catalog(file):
        keys = {"file": file.name, "sha256": sha256_of(file), "layout": "logits", "labels": "rgb"}
        family = [{"name": file.stem, "accuracy": 90, "input": {"size": 16}, **keys}]
        return {"models": {"family": family}, "labels": {"rgb": ["red", "green", "blue"]}}

    cluster = Cluster(tmp_path, network, catalog=catalog(files[0]))
    (shop := tmp_path / "shop").mkdir()

    def hand_out(file):
        cluster.write(network, catalog(file))
        for name in ("network.yaml", "catalog.yaml"):
            shutil.copy(tmp_path / name, shop)

    def start_shop():
        cluster.start("shop", source=shop / "network.yaml", env={"INFIDA_HOME": str(shop)})

    def answers_with():
        return cluster.infer("shop", RED).json().get("file")

    def waits():
        return "waits for the new file of v2" in str(cluster.status("shop")["problems"])

    hand_out(files[0])
    start_shop()
    with cluster:
        until(lambda: answers_with() == old)
        cluster.kill("cloud")
        with Traffic(cluster.url("shop"), clients=1, image=RED) as offline:
            hand_out(files[1])
            until(waits)
        assert set(offline.statuses) == {200} and answers_with() == old

        cluster.kill("shop")
        # Some tools also copy the models, and this one has left the old file under the new name.
        shutil.copy(files[0], shop / files[1].name)
        start_shop()
        cluster.wait_ready("shop")
        assert answers_with() == old and waits()

        with Traffic(cluster.url("shop"), clients=1, image=RED) as changing:
            cluster.start("cloud")
            until(lambda: answers_with() == new, 120)
            assert not waits()
            cluster.kill("cloud")
            hand_out(files[0])
            until(lambda: answers_with() == old)
        assert set(changing.statuses) == {200}, changing.errors
        with Client(cluster.url("shop")) as client:
            result = client.infer(RED)
        assert (result.file, result.classes[0].label) == (old, "red")
        until(
            lambda: (
                [m["file"] for m in cluster.get("shop", "/allocation").json()["loaded"]] == [old]
            )
        )
    assert cluster.log("shop").count("fetched v") == 2
