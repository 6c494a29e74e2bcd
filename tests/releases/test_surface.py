"""Every name that a release made public is still there."""

import tomllib

import pytest

from tests.live import ROOT, infida
from tests.releases import surface
from tests.releases.checkouts import HERE, RELEASES


def missing(found, *kinds):
    pinned = {
        line
        for commit in RELEASES
        for line in (HERE / commit / "surface.txt").read_text().splitlines()
        if line.startswith(kinds)
    }
    assert pinned
    return sorted(pinned - set(found))


def test_commands_keep_their_arguments_flags_and_choices():
    assert (
        missing(surface.command_lines(), "command", "argument", "flag", "choice", "variable") == []
    )


def test_the_version_differs_from_that_of_every_release():
    printed = infida("--version").stdout.strip()
    assert printed == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert printed not in {(HERE / c / "version.txt").read_text().strip() for c in RELEASES}


def test_exported_python_names_keep_their_members_and_parameters():
    assert missing(surface.python_lines(), "python") == []


@pytest.mark.slow
def test_routes_json_keys_and_metrics_stay(tmp_path):
    assert missing(surface.served_lines(tmp_path), "route", "json", "metric") == []


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ("INFIDA_PEER_SECRET", "é"),
        ("INFIDA_API_KEY", "é"),
        ("INFIDA_PEER_SECRET_FILE", "no-such-file"),
        ("INFIDA_API_KEY_FILE", "no-such-file"),
        ("INFIDA_LOG_FORMAT", "no-such-format"),
        ("INFIDA_LOG_LEVEL", "no-such-level"),
        ("INFIDA_CORS_ORIGINS", "no-such-origin"),
    ],
)
def test_a_node_still_reads_each_variable(variable, value):
    result = infida("node", "paper-2", "cloud", env={variable: value}, timeout=60)
    assert result.returncode == 2
    assert variable in result.stderr or value in result.stderr


def test_a_client_still_reads_its_certificate_authorities():
    assert "INFIDA_CA_FILE" in infida("status", env={"INFIDA_CA_FILE": "no-such-file"}).stderr
