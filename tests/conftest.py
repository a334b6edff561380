import os
import shutil
import tempfile

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

_CACHE = tempfile.TemporaryDirectory(prefix="poisson_alm-tests-")
os.environ["POISSON_ALM_CACHE"] = _CACHE.name


@pytest.fixture(params=["kernels", "torch"])
def either_path(request, monkeypatch):
    """Run once with the CPU kernels, and once with the plain form that other devices use."""
    monkeypatch.setenv("POISSON_ALM_KERNELS", "1" if request.param == "kernels" else "0")


@pytest.fixture(scope="module")
def browser():
    program = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if not program:
        pytest.skip("the page's tests need Chromium on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    page, troubles = browser.new_page(offline=True), []
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("request", lambda r: r.url.startswith(("file:", "data:")) or troubles.append(r.url))
    yield page
    page.close()
    assert not troubles
