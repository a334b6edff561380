import shlex
import subprocess
import sys
import threading
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import reference
import tifffile
from commands import ROOT, run

import poisson_alm as pa
from poisson_alm.io.formats import FORMATS

pytestmark = pytest.mark.filterwarnings("ignore::poisson_alm.errors.PoissonWarning")
COUNTS = reference.draw(reference.scene((48, 56), 8)).astype(np.uint16)
STACK = reference.draw(np.stack([reference.scene((32, 40), 8)] * 5)).astype(np.uint16)


class User:
    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot = viewer, qtbot
        self.panel = viewer.window.add_plugin_dock_widget("poisson_alm")[1]

    def wait(self):
        self.qtbot.waitUntil(lambda: not self.panel.worker.busy, timeout=120_000)

    def press(self, name, task=None):
        if task:
            self.panel.tasks.setCurrentIndex(
                ["Denoise", "Deconvolve", "Audit", "Measure"].index(task)
            )
        assert self.panel.buttons[name].isEnabled()
        self.panel.buttons[name].click()
        self.wait()
        return self.panel.message.text()

    def type(self, line, text):
        line.setText(text)
        line.editingFinished.emit()
        self.wait()


@pytest.fixture
def user(make_napari_viewer, qtbot):
    from npe2 import PluginManager

    viewer = make_napari_viewer(show=True)
    if "poisson_alm" not in (manager := PluginManager.instance()):
        manager.register(ROOT / "poisson_alm/napari/napari.yaml")
    yield (made := User(viewer, qtbot))
    made.panel.worker.cancel()


def test_the_manifest_is_valid_and_offers_every_format():
    done = subprocess.run(
        [Path(sys.executable).with_name("npe2"), "validate", "--imports", "poisson_alm"],
        capture_output=True,
        text=True,
    )
    assert "valid" in done.stdout and "Invalid" not in done.stdout, done.stdout
    manifest = (ROOT / "poisson_alm/napari/napari.yaml").read_text()
    assert all(
        f'"*{suffix}"' in manifest for one in FORMATS.values() for suffix in one.suffixes.split()
    )


def test_a_run_gives_pythons_result_in_the_layers_place_and_look(user):
    assert not user.panel.buttons["Run"].isEnabled()
    look = {"colormap": "green", "contrast_limits": (1, 9), "gamma": 0.7}
    place = {"scale": (2, 0.1, 0.1), "translate": (0, 5, 7), "rotate": 30, "units": ("um",) * 3}
    layer = user.viewer.add_image(STACK, name="raw", **look, **place)
    user.wait()
    assert "Photon counts" in user.panel.noise.text()
    user.panel.error.setChecked(True)
    assert "Passed" in user.press("Run")
    expected, result = pa.denoise(STACK, along=0, error=True), user.viewer.layers["raw denoised"]
    np.testing.assert_array_equal(result.data, expected.image)
    np.testing.assert_array_equal(user.viewer.layers["raw standard error"].data, expected.error)
    np.testing.assert_allclose(result.data_to_world((3, 9, 11)), layer.data_to_world((3, 9, 11)))
    assert (result.units, result.colormap.name, result.gamma) == (layer.units, "green", 0.7)
    assert result.contrast_limits == [1, 9] and user.panel.source.layer is layer


def test_a_preview_covers_the_visible_part_of_the_slice(user):
    counts = reference.draw(np.stack([reference.scene((200, 240), peak) for peak in (3, 9, 30)]))
    layer = user.viewer.add_image(counts, scale=(1, 0.5, 0.5), translate=(0, 10, 0))
    user.viewer.dims.set_current_step(0, 2)
    user.viewer.camera.zoom *= 4
    user.qtbot.waitUntil(lambda: layer.corner_pixels[0, 1] > 0)
    for _ in range(2):
        assert "a preview of" in user.press("Preview")
    _, preview = user.viewer.layers
    plane, top, left = np.rint(layer.world_to_data(preview.data_to_world((0, 0, 0)))).astype(int)
    _, height, width = preview.data.shape
    assert plane == 2 and top > 0 and height < 100
    truth = reference.scene((200, 240), 30)[top : top + height, left : left + width]
    assert np.abs(preview.data[0] - truth).mean() < 0.7


def test_cancel_acts_at_once_and_a_dask_layer_is_never_loaded_whole(user):
    reading, go_on, read = threading.Event(), threading.Event(), set()

    def plane(block_id):
        if threading.current_thread() is not threading.main_thread() and armed:
            read.add(block_id[0])
            reading.set()
            go_on.wait(60)
        return reference.draw(np.full((1, 32, 32), 5.0), block_id[0])

    armed = False
    movie = da.map_blocks(plane, chunks=((1,) * 500, (32,), (32,)), meta=np.empty(0, int))
    user.viewer.add_image(movie, contrast_limits=(0, 9))
    user.wait()
    armed = True
    user.panel.buttons["Run"].click()
    user.qtbot.waitUntil(reading.is_set, timeout=60_000)  # the viewer's events run meanwhile
    user.panel.buttons["Cancel"].click()
    assert "Cancelled" in user.panel.message.text() and user.panel.buttons["Run"].isEnabled()
    go_on.set()
    user.panel.fit()  # it waits for the one thread, so the run has ended when it has
    user.wait()
    assert len(user.viewer.layers) == 1 and len(read) < 100


@pytest.mark.parametrize("kind", ["rgb", "multiscale", "dask", "labels"])
def test_every_kind_of_layer_is_denoised(user, kind):
    expected = pa.denoise(COUNTS, "fast").image
    if kind == "rgb":
        user.viewer.add_image(np.stack([COUNTS, COUNTS // 2, COUNTS], -1).astype("u1"), rgb=True)
    elif kind == "multiscale":
        user.viewer.add_image([COUNTS, COUNTS[::2, ::2]], multiscale=True)
    elif kind == "dask":
        user.viewer.add_image(da.from_array(COUNTS, 20))
    else:
        user.viewer.add_labels(COUNTS.astype(np.int32))
    user.panel.preset.setCurrentText("fast")
    assert "a preview of" in user.press("Preview")
    user.press("Run")
    _, result = user.viewer.layers
    data = result.data[0] if kind == "multiscale" else result.data
    np.testing.assert_array_equal(data[..., 0] if kind == "rgb" else data, expected)


def test_deconvolve_audit_and_measure(user):
    y, x = np.mgrid[-4:5, -4:5]
    psf, counts = np.exp(-(y * y + x * x) / 4), COUNTS.copy()
    counts[30:39, 40:49] += reference.draw(40 * psf).astype(np.uint16)
    user.viewer.add_image(counts, name="raw")
    user.viewer.add_image(psf, name="bead")
    user.viewer.add_image(np.where(np.arange(56) < 28, 30.0, counts), name="wrong")
    user.panel.source.setCurrentText("raw")
    assert "needs a PSF" in user.press("Run", "Deconvolve")
    user.panel.psf.kind.setCurrentText("a layer")
    user.panel.psf.choice.setCurrentText("bead")
    assert "checks neither the PSF" in user.press("Run")
    np.testing.assert_array_equal(user.viewer.layers[-1].data, pa.deconvolve(counts, psf).image)
    user.panel.through_psf.setChecked(True)
    assert "Passed" in user.press("Run", "Audit")
    user.panel.through_psf.setChecked(False)
    user.panel.candidate.setCurrentText("wrong")
    assert "Not certified" in user.press("Run") and user.viewer.layers["raw audit"].data[20, 10] > 5
    user.panel.max_size.setValue(12)
    assert "1 spot and" in user.press("Run", "Measure")
    points = user.viewer.layers["raw features"]
    np.testing.assert_allclose(points.data[points.features["kind"] == "spot"], [[34, 44]], atol=1)
    assert user.panel.table.rowCount() == len(points.data)


def test_the_noise_model_is_shown_and_corrected_and_errors_stay_in_the_panel(user):
    user.viewer.open_sample("poisson_alm", "movie")
    user.wait()
    assert "Estimated gain" in user.panel.noise.text() and user.panel.curve.isVisible()
    for name, text in (("offset", "100"), ("read_noise", "3"), ("gain", "0.4")):
        user.type(user.panel.camera.lines[f"detector.{name}"], text)
    assert "check failed" in user.panel.noise.text()
    user.type(user.panel.camera.lines["detector.gain"], "2.2")
    assert "check passed" in user.panel.noise.text()
    user.type(user.panel.camera.lines["detector.gain"], "much")
    assert "must be a positive number" in user.press("Run") and len(user.viewer.layers) == 1


def test_settings_and_the_command_repeat_the_run_on_a_file(user, tmp_path, monkeypatch):
    from qtpy.QtWidgets import QApplication, QFileDialog

    monkeypatch.chdir(tmp_path)
    Path("raw").mkdir()
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.4}
    values = np.stack([2 * STACK, 2 * STACK[::-1]], 1)
    tifffile.imwrite("raw/a.tif", values, imagej=True, resolution=(8, 8), metadata=metadata)
    first, second = user.viewer.open("raw/a.tif", plugin="poisson_alm")
    assert first.axis_labels == ("Z", "Y", "X") and first.scale.tolist() == [0.4, 0.125, 0.125]
    assert str(first.units[0]) == "micrometer"

    Path("in.yaml").write_text(
        "base: fast\ndetector: {gain: 2, offset: 0}\nconstraints: {alpha: 0.05}"
    )
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: ("in.yaml", ""))
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: ("out.yaml", ""))
    assert "constraints.alpha" in user.press("Load")
    user.type(user.panel.camera.lines["detector.read_noise"], "0")
    user.panel.source.setCurrentText(second.name)
    user.press("Save"), user.press("Run"), user.press("Command")
    assert pa.load_config("out.yaml") == pa.load_config("in.yaml")
    assert run(*shlex.split(QApplication.clipboard().text())[1:]).exit_code == 0
    np.testing.assert_array_equal(
        tifffile.imread("results/a.tif")[:, 1], user.viewer.layers[-1].data
    )


def test_changing_the_layers_repaints_nothing_meanwhile(user, monkeypatch):
    painted = []
    user.viewer.add_image(COUNTS)
    user.press("Run")
    monkeypatch.setattr(user.panel.bar, "reset", lambda: painted.append(True))
    user.viewer.layers.clear()
    assert not painted and "Open an image" in user.panel.noise.text()


def test_a_large_file_is_read_a_plane_at_a_time(user, tmp_path, monkeypatch):
    monkeypatch.setattr("poisson_alm.napari.reader._LARGEST", 100)
    pa.write_image(tmp_path / "a.fits", STACK)
    [layer] = user.viewer.open(tmp_path / "a.fits", plugin="poisson_alm")
    assert isinstance(layer.data, da.Array) and (layer.data[2].compute() == STACK[2]).all()
    assert layer.data_to_world((0, 5, 0))[1] < layer.data_to_world((0, 0, 0))[1]  # FITS is y-up


def test_all_channels_run_at_once_and_are_saved_with_their_axes_and_units(user, tmp_path):
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.3}
    both = np.stack([STACK, STACK[::-1]], 1)
    tifffile.imwrite(tmp_path / "a.tif", both, imagej=True, resolution=(10, 10), metadata=metadata)
    user.viewer.open(tmp_path / "a.tif", plugin="poisson_alm")
    user.wait()
    user.panel.every.setChecked(True)
    user.press("Run")
    user.qtbot.waitUntil(lambda: len(user.viewer.layers) == 4, timeout=60_000)
    results = user.viewer.layers[2:]
    results[0].save(str(tmp_path / "one.tif"), plugin="poisson_alm")
    user.viewer.layers.selection = set(results)
    user.viewer.layers.save(str(tmp_path / "both.tif"), selected=True, plugin="poisson_alm")
    one, saved = (pa.read_image(tmp_path / name) for name in ("one.tif", "both.tif"))
    assert (one.axes, saved.axes) == ("ZYX", "ZCYX")
    assert one.metadata["pixel_sizes"]["Z"] == saved.metadata["pixel_sizes"]["Z"] == (0.3, "µm")
    np.testing.assert_array_equal(saved.data[:, 1], results[1].data)
