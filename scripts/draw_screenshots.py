"""Draw the manual's screenshots of the plugin and the page. It needs a screen and Chromium."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import napari
from draw_figures import DOCS, reduce_colours
from playwright.sync_api import sync_playwright
from qtpy.QtWidgets import QApplication


def plugin() -> None:
    viewer = napari.Viewer()
    viewer.window.resize(1250, 900)
    panel = viewer.window.add_plugin_dock_widget("poisson_alm")[1]

    def settle(name: str = "") -> None:
        idle = 0
        while (idle := 0 if panel.worker.busy else idle + 1) < 20:
            QApplication.processEvents()
            time.sleep(0.02)
        if name:
            viewer.window.screenshot(str(DOCS / name), flash=False)
            reduce_colours(DOCS / name, DOCS / name)

    viewer.open_sample("poisson_alm", "stars")
    panel.max_size.setValue(16)
    for tab in (0, 3):
        settle()
        panel.tasks.setCurrentIndex(tab)
        panel.run()
    settle("napari_measure.png")
    viewer.layers.clear()
    viewer.open_sample("poisson_alm", "movie")
    panel.tasks.setCurrentIndex(0)
    settle()
    panel.run()
    settle()
    viewer.canvas.grid.enabled, viewer.canvas.grid.shape = True, (2, 1)
    viewer.reset_view()
    settle("napari_denoise.png")
    viewer.close()


def page() -> None:
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        for words in (
            "sample stack.tif --kind stack",
            "denoise stack.tif clean.tif --html --error",
        ):
            subprocess.run(
                [sys.executable, "-m", "poisson_alm", *words.split()], cwd=folder, check=True
            )
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 880, "height": 700})
        tab.goto(Path(folder, "clean.tif.html").as_uri())
        tab.wait_for_selector(".keys i")
        tab.screenshot(path=DOCS / "page.png", full_page=True)
        reduce_colours(DOCS / "page.png", DOCS / "page.png")


if __name__ == "__main__":
    page()
    plugin()
