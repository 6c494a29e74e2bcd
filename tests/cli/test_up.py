"""`infida up` and `infida check`."""

import os
import signal
import socket
import subprocess
import sys

import httpx
import psutil
import pytest

from tests.live import JPEG, Cluster, Up, chain, free_base_port, infida, until


@pytest.fixture
def network(tmp_path):
    cluster = Cluster(tmp_path, chain(rtts=(5,)))
    cluster.http.close()
    return cluster.source


def gone(processes):
    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(ended, processes))


def test_up_outlives_sighup_restarts_a_crashed_node_and_stops_on_sigint(tmp_path, network):
    with Up(tmp_path, network) as up:
        up.process.send_signal(signal.SIGHUP)
        until(lambda: up.log().count("got SIGHUP") == 2)
        launcher = psutil.Process(up.process.pid)
        [cloud] = [child for child in launcher.children() if child.cmdline()[-1] == "cloud"]
        cloud.kill()
        until(lambda: "cloud died of signal 9" in up.log())
        until(lambda: httpx.post(f"{up.url}/infer", content=JPEG).json().get("node") == "cloud")
        nodes = launcher.children()
        up.process.send_signal(signal.SIGINT)
        assert up.process.wait(20) == 0
        assert len(nodes) == 2 and gone(nodes)


def test_an_emulated_network_gives_way_to_the_load_generator(tmp_path, network):
    with Up(tmp_path, network) as up:
        nodes = psutil.Process(up.process.pid).children()
        assert [node.nice() for node in nodes] == [min(19, os.nice(0) + 5)] * 2


@pytest.mark.slow
def test_a_killed_launcher_leaves_no_orphans(tmp_path, network):
    with Up(tmp_path, network) as up:
        nodes = psutil.Process(up.process.pid).children()
        up.process.kill()
        until(lambda: gone(nodes))
        assert len(nodes) == 2


@pytest.mark.slow
@pytest.mark.parametrize("command", [["up"], ["node", "cloud"]])
def test_closing_the_terminal_stops_what_runs_in_it(network, command):
    port, (window, terminal) = free_base_port(), os.openpty()
    arguments = [command[0], network, *command[1:], f"--base-port={port}"]

    def open_terminal():
        # Under nohup the tests ignore SIGHUP, and a node that inherits this rightly stays.
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
        os.login_tty(terminal)

    with subprocess.Popen(
        [sys.executable, "-m", "infida", *arguments], preexec_fn=open_terminal
    ) as process:
        try:
            os.close(terminal)
            until(lambda: httpx.get(f"http://127.0.0.1:{port + 1}/readyz").is_success)
            nodes = psutil.Process(process.pid).children()
            os.close(window)
            process.wait(30)
            assert gone(nodes)
        finally:
            process.kill()


def test_a_taken_port_stops_up_with_nothing_left_running(network):
    base = free_base_port()
    with socket.create_server(("127.0.0.1", base + 1)):
        result = infida("up", network, "--base-port", base)
    assert result.returncode == 2
    assert f"port {base + 1}, which 'cloud' needs, is taken" in result.stderr
    socket.create_server(("127.0.0.1", base)).close()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["up", "paper2"], "did you mean 'paper-2'?"),
        (["up", "paper-2", "--policy=optimal"], "only the simulator"),
        (["node", "paper-2", "metor"], "did you mean 'metro'?"),
        (["detect", "missing.jpg"], "there is no file missing.jpg"),
    ],
)
def test_bad_usage_exits_2_with_a_message(arguments, words):
    result = infida(*arguments)
    assert (result.returncode, result.stdout) == (2, "")
    assert words in result.stderr and "Traceback" not in result.stderr


def test_check_prints_paths_and_what_fits():
    text = " ".join(infida("check", "paper-2").stdout.split())
    assert "station-1 > metro > isp > cloud 67 all" in text
    assert "station-1 gtx-980 4096 2 × 608p, 3 × 512p" in text
    assert "cloud titan-rtx none 20 × 3.99pruned" in text
