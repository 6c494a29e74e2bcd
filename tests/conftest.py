import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# This also switches off ONNX Runtime's telemetry, before any test imports it.
from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.runtime.accelerators import nvidia
from infida_models.runtime.accelerators.base import Absent
from infida_models.runtime.devices import open_device
from tests import weights

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session", autouse=True)
def infida_home():
    """One home for the whole run, kept between runs so that models are pulled once."""
    home = weights.HOME
    weights.provide()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("INFIDA_HOME", str(home))
        for name in (
            "INFIDA_API_KEY",
            "INFIDA_PEER_SECRET",
            "INFIDA_WEIGHTS",
            "PYTHONDONTWRITEBYTECODE",
        ):
            patch.delenv(name, raising=False)
        yield home


@pytest.fixture(scope="session")
def data():
    """The folder of third-party test data, which lies beside the checkout."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the test data in ../shared/data is missing")
    return folder


@pytest.fixture(scope="session")
def built_in():
    family = load_catalog(built_in_catalogs()["yolov4"]).families["yolov4"]
    return {variant.name: variant for variant in family}


@pytest.fixture
def software_gpu(monkeypatch):
    """Makes `webgpu` work without a graphics chip."""
    driver = Path("/usr/lib/chromium/vk_swiftshader_icd.json")
    if not driver.exists():
        pytest.skip("Chromium's software Vulkan driver is not installed")
    monkeypatch.setenv("VK_ICD_FILENAMES", str(driver))
    monkeypatch.setenv("ORT_WEBGPU_EP_ALLOW_SOFTWARE_ADAPTER", "1")


@pytest.fixture(scope="session")
def gpu():
    """The accelerator that `GPU_DEVICE` names, or else the first NVIDIA card."""
    if not (name := os.environ.get("GPU_DEVICE")):
        try:
            nvidia.card(0)
        except Absent as reason:
            pytest.skip(f"no GPU: {reason}")
    return open_device(name or "cuda", 1)


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        # The tests make their own certificates.
        page = browser.new_page(ignore_https_errors=True)
        page.errors, page.urls = [], []
        page.on(
            "console", lambda message: message.type == "error" and page.errors.append(message.text)
        )
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda request: page.urls.append(request.url))
        yield page


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and os.environ.get("CI") and not item.get_closest_marker("gpu"):
        report.outcome = "failed"
        report.longrepr = f"only GPU tests may skip in CI: {report.longrepr}"
    return report
