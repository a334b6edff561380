import pytest


@pytest.fixture(autouse=True)
def with_qt(request):
    if not request.config.pluginmanager.has_plugin("pytest-qt"):
        pytest.skip("the napari tests need a screen and a process of their own: make test-plugin")
