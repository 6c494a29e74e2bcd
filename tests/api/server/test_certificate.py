"""Renewing a running node's certificate, and what tells of its expiry."""

import signal
import ssl
from contextlib import closing

import httpx
import pytest
from cryptography import x509

from infida.api.server.certificate import Certificate
from infida_base.errors import InputError
from tests.certificates import write_certificate
from tests.live import PEER, Cluster, sites, until

EXPIRY = "infida_tls_certificate_expiry_timestamp_seconds"


def test_a_certificate_is_renewed_on_a_change_and_on_sighup(tmp_path):
    first = write_certificate(tmp_path, days_left=2, days_old=88, use_rsa=True)
    cluster = Cluster(tmp_path, sites({"cloud": {}}, []))
    cluster.start("cloud", f"--tls-cert={tmp_path}/cert.pem", f"--tls-key={tmp_path}/key.pem")
    url = cluster.url("cloud").replace("http", "https")

    def served():
        pem = ssl.get_server_certificate(("127.0.0.1", cluster.port("cloud")))
        return x509.load_pem_x509_certificate(pem.encode())

    def problems():
        return "".join(http.get("/peer/status").json()["problems"])

    def expiry():
        lines = http.get("/metrics").text.splitlines()
        return [float(line.split()[1]) for line in lines if line.startswith(EXPIRY)]

    with closing(cluster), httpx.Client(base_url=url, verify=False, headers=PEER) as http:
        until(lambda: http.get("/readyz").is_success)
        assert served() == first
        assert expiry() == [first.not_valid_after_utc.timestamp()]
        assert "certificate expires on" in problems()
        assert "certificate expires on" in cluster.log("cloud")

        second = write_certificate(tmp_path)
        until(lambda: served() == second)
        assert (expiry(), problems()) == ([second.not_valid_after_utc.timestamp()], "")

        old_key = (tmp_path / "key.pem").read_bytes()
        write_certificate(tmp_path)
        (tmp_path / "key.pem").write_bytes(old_key)
        cluster.processes["cloud"].send_signal(signal.SIGHUP)
        until(lambda: "does not belong to the certificate" in problems())
        assert served() == second

        third = write_certificate(tmp_path)
        cluster.processes["cloud"].send_signal(signal.SIGHUP)
        until(lambda: cluster.log("cloud").count("got SIGHUP") == 2)
        assert (served(), problems()) == (third, "")


@pytest.mark.parametrize(
    ("days_old", "days_left", "words"),
    [(60, 30, ""), (80, 10, "expires on"), (4, 2, ""), (5, 1, "expires on"), (9, -1, "expired on")],
)
def test_a_certificate_is_a_problem_once_its_renewal_is_late(tmp_path, days_old, days_left, words):
    write_certificate(tmp_path, days_left, days_old)
    problems = Certificate("cloud", tmp_path / "cert.pem", tmp_path / "key.pem").problems()
    assert [words in problem for problem in problems] == [True] * bool(words)


def test_one_file_may_hold_the_key_and_the_chain(tmp_path):
    written = write_certificate(tmp_path)
    both = tmp_path / "both.pem"
    both.write_bytes((tmp_path / "key.pem").read_bytes() + (tmp_path / "cert.pem").read_bytes())
    [family] = Certificate("cloud", both, None).collect()
    assert family.samples[0].value == written.not_valid_after_utc.timestamp()


@pytest.mark.parametrize(
    ("chain", "key", "words"),
    [("cert.pem", "none.pem", "cannot read .*none.pem"), ("key.pem", "key.pem", "a PEM chain")],
)
def test_unusable_files_are_named(tmp_path, chain, key, words):
    write_certificate(tmp_path)
    with pytest.raises(InputError, match=words):
        Certificate("cloud", tmp_path / chain, tmp_path / key)
