"""The shipped rules in the real Prometheus, whose targets come and go as in Compose's DNS."""

import json
import re
import shutil
import subprocess

import pytest
import yaml

from tests.live import ROOT, Cluster, chain, until

SHIPPED = ROOT / "compose/monitoring"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("prometheus"), reason="Prometheus is not installed")
def test_an_alert_fires_when_the_cloud_is_gone_with_its_target(tmp_path):
    def scrape(*names):
        targets = [f"127.0.0.1:{cluster.port(name)}" for name in names]
        (tmp_path / "targets.json").write_text(json.dumps([{"targets": targets}]))

    def query(expression):
        answer = cluster.http.get(f"http://{address}/api/v1/query", params={"query": expression})
        return answer.is_success and [each["metric"] for each in answer.json()["data"]["result"]]

    # Only the times are shortened.
    rules = re.sub(r"for: (\d+)m", r"for: \1s", (SHIPPED / "alerts.yaml").read_text())
    (tmp_path / "alerts.yaml").write_text(rules)
    config = yaml.safe_load((SHIPPED / "prometheus.yaml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    files = [{"files": [str(tmp_path / "targets.json")], "refresh_interval": "1s"}]
    config["scrape_configs"] = [{"job_name": "infida", "file_sd_configs": files}]
    (tmp_path / "prometheus.yaml").write_text(yaml.dump(config))
    with Cluster(tmp_path, chain(rtts=(5,))) as cluster:
        scrape("edge", "cloud")
        address = f"127.0.0.1:{cluster.base_port + 9}"
        command = ["prometheus", "--config.file=prometheus.yaml", "--storage.tsdb.path=data"]
        server = subprocess.Popen([*command, f"--web.listen-address={address}"], cwd=tmp_path)
        try:
            until(lambda: len(query("infida_ready == 1") or ()) == 2, 60)
            assert query('ALERTS{alertname="InfidaUpstreamGone"}') == []
            scrape("edge")
            cluster.processes["cloud"].terminate()
            [alert] = until(lambda: query('ALERTS{alertstate="firing",peer="cloud"}'), 90)
            assert (alert["alertname"], alert["severity"]) == ("InfidaUpstreamGone", "critical")
        finally:
            server.kill()
            server.wait()
