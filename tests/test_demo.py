"""The real `demo` network, as its first users meet it: under load, and in a browser."""

import json
import os
import re
import subprocess
import sys

import httpx
import psutil
import pytest

from infida.network import load_network
from infida_models.storage.store import ModelStore
from tests import weights
from tests.live import PEER, ROOT, Cluster, Traffic, Up, chain, infida, sites, until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with Up(tmp_path_factory.mktemp("demo"), "demo") as up:
        yield up


@pytest.mark.timeout(600)
@pytest.mark.parametrize(("has_yolov4", "small"), [(True, "tiny-"), (False, "detr-320p")])
def test_make_demo_shows_the_trade_off_from_an_empty_cache(tmp_path, has_yolov4, small):
    env = {"INFIDA_HOME": str(tmp_path), "INFIDA_WEIGHTS": str(weights.WEIGHTS)}
    if not has_yolov4:
        # GitHub is out of reach on any machine, since nothing listens on this proxy's port.
        env |= {"INFIDA_WEIGHTS": "", "https_proxy": "http://127.0.0.1:1"}
        env |= {"no_proxy": "huggingface.co,hf.co"}
    command = [sys.executable, "loadgen/demo.py"]
    result = subprocess.run(command, cwd=ROOT, env=os.environ | env, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("so the demo runs DETR") == (not has_yolov4)
    edge = r"\S* at (station-1|metro|isp) in \d+ ms"
    assert re.search(f"Quick: +{small}{edge}", result.stdout), result.stdout
    assert "Accurate: detr-640p at cloud" in result.stdout
    assert re.search("also found: .*spoon", result.stdout), result.stdout
    assert (tmp_path / "demo.jpg").stat().st_size
    if has_yolov4:
        second_look = result.stdout.partition("unsure of")[2]
        assert re.search(r"(?s)detr-640p at cloud.*spoon.*tiny-\S+ at \S+ had found", second_look)
    # The models rank the objects differently.
    cut_off = result.stdout.partition("cut off")[2]
    seen = "cup" if has_yolov4 else "cat"
    assert re.search(f"{small}{edge}.*(\n  .*)*\n  {seen} ", cut_off), result.stdout


def load(demo, *flags):
    return json.loads(infida("load", "--url", demo.url, "--json", *flags).stdout)


def tasks_held(demo):
    return {model["task"] for model in httpx.get(f"{demo.url}/allocation").json()["loaded"]}


def test_after_ten_slots_half_the_requests_are_served_at_their_entry_node(demo):
    report = load(demo, "--rps=10", "--warmup=20", "--duration=10")
    assert report["served_at_entry"] * report["ok"] >= report["scheduled"] / 2
    assert (report["failed"], report["emulated"]) == (0, False)
    nodes = psutil.Process(demo.process.pid).children()
    assert sum(node.memory_info().rss for node in nodes) < 3 * 2**30


def test_asking_up_the_path_for_weights_that_nobody_has_ends_in_a_plain_no(demo):
    full = load_network("demo").variants("objects")[0]
    response = httpx.get(f"{demo.url}/peer/models/{full.key}", headers=PEER, timeout=30)
    assert response.status_code == 404


def test_the_models_follow_a_shift_in_popularity(demo):
    load(demo, "--rps=8", "--warmup=0", "--duration=8")
    tasks = [task["name"] for task in httpx.get(f"{demo.url}/network").json()["tasks"]]
    absent = next(task for task in reversed(tasks) if task not in tasks_held(demo))
    load(demo, "--rps=8", "--warmup=0", "--duration=10", "--task", absent)
    assert absent in tasks_held(demo)


@pytest.mark.browser
def test_the_dashboard_shows_a_photos_boxes_and_path(demo, page):
    page.goto(demo.url)
    page.wait_for_selector("#topology .node.ok[data-node=cloud]")
    page.set_input_files("#file", ModelStore().sample_photo())
    page.wait_for_selector("#picture .box[data-label=bus]")
    assert page.locator("#path li").first.inner_text() == "station-1"
    assert page.locator("#options .chosen").count() == 1
    assert page.locator("#memory .row").count() == 5
    page.set_viewport_size({"width": 360, "height": 700})
    until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360, 5)
    assert page.errors == []
    assert all(url.removeprefix("blob:").startswith(demo.url) for url in page.urls)


@pytest.mark.browser
def test_a_photo_can_be_uploaded_on_the_api_page(demo, page):
    page.goto(f"{demo.url}/docs")
    page.click("[data-path='/infer']")
    page.set_input_files("input[type=file]", ModelStore().sample_photo())
    page.click("button.execute")
    assert '"bus"' in page.inner_text(".live-responses-table")
    assert page.errors == []


@pytest.mark.browser
def test_the_dashboard_says_what_is_emulated_or_unreachable_and_names_stay_text(tmp_path, page):
    name = "<img src=x>"
    with Cluster(tmp_path, chain(tasks=(name,)), holds={"edge": [f"{name}/small"]}) as cluster:
        cluster.kill("middle")
        page.goto(cluster.url("edge"))
        page.wait_for_selector("#topology .node.unreachable[data-node=middle]")
        assert "middle is unreachable" in page.inner_text("#problems")
        assert "emulated" in page.inner_text("#badges")
        assert name in page.inner_text("#memory") and page.locator("main img").count() == 0


@pytest.mark.browser
def test_the_dashboard_shows_replicas_and_a_links_rate(tmp_path, page):
    nodes = {"shop": {"memory_mb": 0}, "cloud": {"device": "server", "replicas": 2}}
    network = sites(nodes, [("shop", "cloud", 5)])
    network["links"][0]["mbit_s"] = 2.5
    with Cluster(tmp_path, network) as cluster, Traffic(cluster.url("shop")):
        page.goto(cluster.url("shop"))
        page.wait_for_selector("#topology .node.ok[data-node=cloud-2]")
        page.wait_for_selector("#links tr:has-text('shop → cloud'):has-text('2.5')")
    assert [error for error in page.errors if "ERR_CONNECTION" not in error] == []
