import tomllib

import pytest

from infida.api.server import uvicorn_version
from infida_base.errors import InputError
from tests.live import ROOT


def test_the_check_and_the_package_allow_the_same_releases():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert uvicorn_version.REQUIREMENT in project["dependencies"]


@pytest.mark.parametrize("installed", ["0.31.1", "0.59.0", "1.0.0rc1"])
def test_another_release_is_refused_with_the_fix(monkeypatch, installed):
    monkeypatch.setattr(uvicorn_version, "version", lambda package: installed)
    with pytest.raises(InputError, match=f"uvicorn {installed}: run pip install 'uvicorn>="):
        uvicorn_version.check_uvicorn()
