import pytest

from tests import scenes
from tests.live import Cluster, infida, real_pair, until
from tests.node.audits.test_audits import catalog, network

pytestmark = pytest.mark.slow


def audits(cluster, node):
    return next(iter(cluster.get(node, "/allocation").json()["audits"]), {})


@pytest.mark.timeout(900)
def test_sixty_real_frames_tell_an_easy_shop_from_a_hard_one(tmp_path, data):
    shops = real_pair(["tiny-224p-int8", "detr-416p"], memory_mb=60, alpha=100, catalog="coco")
    shops["tasks"][0] |= {"models": "coco", "classes": ["person"], "audit": 1}
    shops["nodes"].append(shops["nodes"][0] | {"name": "crowded"})
    shops["links"].append({"between": ["crowded", "cloud"], "rtt_ms": 40})
    frames = {"edge": scenes.video_frames(scenes.NEAR_PEOPLE, 20)[:60], "crowded": scenes.photos()}
    with Cluster(tmp_path, shops | {"slot_seconds": 1}, "--fresh") as cluster:
        for shop, images in frames.items():
            for count, image in enumerate(images, 1):
                assert cluster.infer(shop, image, timeout_ms=60_000).is_success
                until(lambda s=shop, n=count: cluster.metric(s, "infida_audits_total") >= n, 120)
        (_, easy), (_, hard) = (audits(cluster, shop)["variants"] for shop in frames)
        assert easy["variant"] == hard["variant"] == "tiny-224p-int8"
        gap = easy["agreement_percent"] - hard["agreement_percent"]
        assert gap > easy["margin_percent"] + hard["margin_percent"]
        assert easy["site_accuracy"] > 89 and hard["site_accuracy"] < 74
        assert 0 < cluster.metric("edge", 'infida_audits_total{node="edge",outcome="empty"') < 30
        assert cluster.infer("crowded", frames["crowded"][0]).json()["variant"] == "detr-416p"


@pytest.mark.browser
def test_status_and_the_dashboard_show_each_site(page, tmp_path):
    with Cluster(tmp_path, network(), catalog=catalog()) as cluster:

        def has_samples(shop):
            is_answered = cluster.infer(shop, source="<b>door</b>").is_success
            row = next(iter(cluster.get(shop, "/allocation").json()["sources"]), {})
            return is_answered and row.get("samples", 0) > 20 and row["node"] == places[shop]

        places = {"easy": "easy", "hard": "cloud"}
        until(lambda: all([has_samples("easy"), has_samples("hard")]))
        page.goto(cluster.url("cloud"))
        page.wait_for_selector("#audits tr:has-text('hard')")
        assert "100% ± " in page.inner_text("#audits tr:has-text('easy'):has-text('small')")
        page.screenshot(path=tmp_path / "audits.png", full_page=True)
        assert "at easy" in page.inner_text("#sources tr:has-text('easy')")
        assert "<b>door</b>" in page.inner_text("#sources")
        assert page.errors == []
        shown = infida("status", f"--url={cluster.url('cloud')}").stdout
        print(shown)
        table = shown.partition("Agreement with the large model")[2].splitlines()
        row = next(line.split() for line in table if "easy" in line and "small" in line)
        assert (row[3], row[-1]) == ("100%", "40.0")
