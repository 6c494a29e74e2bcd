"""A real nginx, with the configuration that docs/proxies.md gives."""

import contextlib
import re
import shutil
import socket
import subprocess

import pytest

from tests.live import ROOT, until

_AROUND = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {{}}
http {{
    access_log off;
    client_body_temp_path body; proxy_temp_path proxy;
    fastcgi_temp_path f; uwsgi_temp_path u; scgi_temp_path s;
    {}
}}
"""


def certificate(folder, name="IP:127.0.0.1"):
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    files = ["-out", folder / "cert.pem", "-keyout", folder / "key.pem"]
    more = ["-addext", f"subjectAltName={name}", *files]
    subprocess.run([*command.split(), *more], check=True, capture_output=True)
    return str(folder / "cert.pem")


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def nginx(folder, port, node_port, *changes):
    """`folder` holds the certificate. Each change is an old and a new piece of text."""
    if not (program := shutil.which("nginx") or shutil.which("/usr/sbin/nginx")):
        pytest.skip("nginx is not installed")
    text = re.search(r"```nginx\n(.*?)```", (ROOT / "docs/proxies.md").read_text(), re.DOTALL)[1]
    places = (":8000", f":{node_port}"), (" 443", f" 127.0.0.1:{port}"), ("/etc/nginx", str(folder))
    for old, new in (*places, *changes):
        assert old in text
        text = text.replace(old, new)
    (folder / "nginx.conf").write_text(_AROUND.format(text))
    with subprocess.Popen([program, "-e", "stderr", "-p", folder, "-c", "nginx.conf"]) as process:
        try:
            until(lambda: process.poll() is not None or _listens(port))
            assert process.poll() is None
            yield
        finally:
            process.terminate()
