"""A fleet of 1,000 shops in `infida status` and in a browser, and the alert rules."""

import shutil
import subprocess
from contextlib import closing

import pytest
import yaml

from tests.fleets import STATUS, chain_of_shops, report_for, shop_names
from tests.live import JPEG, ROOT, Cluster, chain, infida, until


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    network = chain_of_shops(1000, ["east"])
    with closing(cluster := Cluster(tmp_path_factory.mktemp("fleet"), network)):
        cluster.start("east")
        cluster.wait_ready("east")
        shops = {name: {} for name in shop_names(990)}
        trial = STATUS["work"][0] | {"task": "cats@trial", "family": "newer", "failed": 2}
        shops["shop-7"] = {"work": [trial], "first_answers": {"cats": {"escalated": 1, "sure": 3}}}
        shops["shop-500"] = {"problems": ["its disk is full"]}
        report_for(cluster, "east", shops)
        report_for(cluster, "east", {"shop-991": {}}, age_seconds=7300)
        yield cluster


@pytest.mark.slow
def test_status_leads_with_totals_and_problems(fleet):
    url = f"--url={fleet.url('east')}"
    result = infida("status", url, "--check")
    lines = result.stdout.splitlines()
    assert lines[0] == "1,001 nodes: 990 ok, 9 never seen, 1 degraded, 1 offline", result.stderr
    assert "shop-991" in lines[1] and "its disk is full" in lines[2] and len(lines) < 60
    assert "newer" in result.stdout and "2 h ago" in result.stdout and result.returncode == 1
    result = infida("status", url, "--check", "--site=shop-7")
    assert f"version {STATUS['version']}" in result.stdout and result.returncode == 0


@pytest.mark.slow
@pytest.mark.browser
def test_the_dashboard_stays_short_and_opens_a_site(fleet, page, tmp_path):
    page.goto(fleet.url("east"))
    page.wait_for_selector("#states :text('990 ok')")
    assert "shop-500: its disk is full" in page.inner_text("#problems")
    assert "newer" in page.inner_text("#work") and "1 (25%)" in page.inner_text("#first-answers")
    assert page.evaluate("document.documentElement.scrollHeight") < 1600
    page.fill("#search", "newer")
    page.click("#nodes a:text-is('shop-7')")
    page.wait_for_selector(f"#site:has-text('version {STATUS['version']}')")
    page.wait_for_selector("#topology [data-node=shop-7]")
    page.fill("#search", "")
    page.wait_for_selector("#nodes a:text-is('shop-991')")
    page.screenshot(path=tmp_path / "fleet.png", full_page=True)
    assert page.errors == []


@pytest.mark.slow
@pytest.mark.browser
def test_an_escalated_photo_shows_both_answers(page, tmp_path):
    network = chain(rtts=(5,), tasks=["cats"], alpha=100)
    network["tasks"][0]["escalate"] = True
    (photo := tmp_path / "photo.jpg").write_bytes(JPEG)
    with Cluster(tmp_path, network, holds={"edge": ["cats/small"]}) as cluster:
        until(lambda: "escalated_from" in cluster.infer("edge").json())
        page.goto(cluster.url("edge"))
        page.wait_for_selector("#first-answers td:text-is('cats')")
        page.set_input_files("#file", photo)
        shown = page.inner_text("#escalation")
        assert "small at edge" in shown and "large at cloud" in shown
        assert page.errors == []


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_a_shop_is_offline_only_if_no_region_hears_from_it(tmp_path):
    states = [("a", "east", "offline"), ("a", "west", "offline")]
    states += [("b", "east", "offline"), ("b", "west", "ok")]
    series = 'infida_fleet_state{{member="{0}",site="{0}",node="{1}",state="{2}"}}'
    alert = {
        "exp_labels": {"member": "a", "site": "a", "severity": "critical"},
        "exp_annotations": {"summary": "a is offline"},
    }
    case = {
        "interval": "1m",
        "input_series": [{"series": series.format(*each), "values": "1x9"} for each in states],
        "alert_rule_test": [
            {"eval_time": "6m", "alertname": "InfidaNodeOffline", "exp_alerts": [alert]}
        ],
    }
    rules = str(ROOT / "compose/monitoring/alerts.yaml")
    (tests := tmp_path / "t.yaml").write_text(yaml.dump({"rule_files": [rules], "tests": [case]}))
    for command in ["check", "rules", rules], ["test", "rules", tests]:
        result = subprocess.run(["promtool", *command], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
