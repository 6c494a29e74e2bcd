"""The unit that `infida deploy systemd` prints."""

import shlex
import shutil
import subprocess

import pytest

from tests.live import Cluster, chain, infida


def unit(*arguments):
    result = infida("deploy", "systemd", *arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_systemd_accepts_the_unit(tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    for name, arguments in {"a": ["https://cloud.test", 'a "b" 5% $c'], "b": []}.items():
        (tmp_path / f"{name}.service").write_text(unit(*arguments))
    command = ["systemd-analyze", "verify", *tmp_path.glob("*.service")]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")


def test_the_unit_runs_the_node_that_was_named(tmp_path):
    def command(text):
        return shlex.split(next(x for x in text.splitlines() if x.startswith("ExecStart=")))[3:]

    following = unit("http://cloud.test/a", "5% shop", "--allow-http", "--policy=lru")
    flags = ["node", "--policy=lru", "--allow-http", "$INFIDA_FLAGS", "--"]
    assert command(following) == [*flags, "http://cloud.test/a", "5%% shop"]
    assert "INFIDA_NODE_KEY_FILE=" in following
    (cluster := Cluster(tmp_path, chain())).close()
    from_file = infida("deploy", "systemd", "network.yaml", cwd=tmp_path).stdout
    assert command(from_file)[-2:] == [str(cluster.source), "%H"]
    assert "INFIDA_NODE_KEY_FILE" not in from_file


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["systemd", "http://cloud.test", "a"], "--allow-http"),
        (["systemd", "demo", "metor"], "did you mean 'metro'?"),
        (["compose", "demo", "metro"], "only a systemd unit"),
    ],
)
def test_bad_usage_is_named(arguments, words):
    result = infida("deploy", *arguments)
    assert (result.returncode, words in result.stderr) == (2, True)
