"""`calibrate`, against the simulated camera that made the frames."""

import numpy as np
import pytest
import tifffile
import yaml
from commands import run

import poisson_alm as pa
from poisson_alm import samples

LIGHT = 150 * samples.cells(160)
_RANDOM = np.random.default_rng(0)
HOT = _RANDOM.random(LIGHT.shape) < 0.002
OFFSET = _RANDOM.normal(100, 3, LIGHT.shape) + 150 * HOT
READ = 3 * _RANDOM.lognormal(0, 0.25, LIGHT.shape)


def frames(count, light=LIGHT, gain=2.0, offset=OFFSET, read=READ, seed=1):
    random = np.random.default_rng(seed)
    photons = random.poisson(np.broadcast_to(light, (count, *LIGHT.shape)))
    return random.normal(gain * photons + offset, read).round().astype("u2")


def test_the_curve_follows_the_camera_within_its_error():
    with pytest.warns(pa.PoissonWarning, match="without dark frames"):
        found = pa.calibrate(frames(6, offset=100, read=3))
    assert abs(found.gain / 2 - 1) < min(3 * found.gain_error, 0.06)
    assert found.noise_check == "passed" and found.offset_map is None
    assert np.median(found.variances / (2 * (found.levels - 100) + 9)) == pytest.approx(1, abs=0.05)


def test_counts_are_called_counts():
    found = pa.calibrate(np.random.default_rng(0).poisson(LIGHT))
    assert (found.gain, found.offset, found.read_noise, found.notes) == (1, 0, 0, ())


@pytest.mark.parametrize("count", [1, 4, 60])
def test_dark_frames_give_maps_that_beat_the_plain_ones(count):
    dark = frames(count, 0, seed=2)
    found = pa.calibrate(frames(4), dark=dark)
    assert (found.hot_pixels == HOT).all() and found.gain == pytest.approx(2, rel=0.08)
    assert found.offset == pytest.approx(100, abs=0.3)
    if count > 1:
        assert np.std(found.offset_map - OFFSET) < np.std(dark.mean(0) - OFFSET)
        assert np.std(found.read_noise_map - READ) < np.std(dark.std(0, ddof=1) - READ)
    assert pa.denoise(frames(1, seed=3)[0], "default", **found.settings).noise_check == "passed"


@pytest.mark.parametrize(
    ("values", "dark", "cause"),
    [
        (np.full((64, 64), 7), None, "32 x 32 noisy pixels"),
        (frames(2), np.ones((3, 40, 40)), r"dark frames have shape \(40, 40\)"),
        (frames(2), np.full(LIGHT.shape, np.nan), "no pixel has a value"),
    ],
)
def test_unusable_frames_are_refused(values, dark, cause):
    with pytest.raises(pa.InputError, match=cause):
        pa.calibrate(values, dark=dark)


def test_the_command_writes_a_config_that_denoise_takes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "raw").mkdir()
    for number, frame in enumerate(frames(3)):
        tifffile.imwrite(f"raw/{number}.tif", frame)
    np.save("dark.npy", frames(20, 0, seed=2))
    command = ("calibrate", "raw", "sub/camera.yaml", "--dark", "dark.npy", "--figure", "curve.png")
    for _ in range(2):
        outcome = run(*command)
        assert outcome.exit_code == 0 and f"{HOT.sum()} hot pixels" in outcome.output
    detector = yaml.safe_load((tmp_path / "sub/camera.yaml").read_text())["detector"]
    assert detector["gain"] == pytest.approx(2, rel=0.1) and (tmp_path / "curve.png").exists()
    assert np.std(tifffile.imread(tmp_path / "sub" / detector["offset"]) - OFFSET) < 1
    assert (tifffile.imread("sub/camera_hot_pixels.tif") == HOT).all()
    outcome = run("denoise", "raw/0.tif", "out.tif", "-c", "sub/camera.yaml")
    assert "noise check passed" in outcome.output and "warning" not in outcome.output


@pytest.mark.parametrize("axes", ["TCYX", "CZYX"])
def test_each_channel_gets_its_own_model(tmp_path, axes):
    stack = np.stack([frames(2, gain=g, offset=100, read=g) for g in (2, 9)], axes.index("C"))
    tifffile.imwrite(raw := tmp_path / "raw.ome.tif", stack, metadata={"axes": axes})
    assert "channel 1: gain" in run("calibrate", raw, tmp_path / "camera.yaml").output
    result = pa.denoise(pa.read_image(raw), pa.load_config(tmp_path / "camera.yaml"))
    gains = np.moveaxis(result.gain, axes.index("C"), 0)
    assert gains[:, 1] == pytest.approx([2, 9], rel=0.08) and result.noise_check == "passed"


@pytest.mark.parametrize("name", ["camera.yaml", "camera_offset.tif"])
def test_a_users_file_is_not_replaced(tmp_path, name):
    np.save(tmp_path / "raw.npy", frames(2)), np.save(tmp_path / "dark.npy", frames(2, 0))
    (tmp_path / name).write_text("mine")
    command = ("calibrate", tmp_path / "raw.npy", tmp_path / "camera.yaml", "--dark")
    assert run(*command, tmp_path / "dark.npy").exit_code == 2
    assert (tmp_path / name).read_text() == "mine"
    assert run(*command, tmp_path / "dark.npy", "--overwrite").exit_code == 0
