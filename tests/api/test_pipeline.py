"""Python, the command and Dask are clients of one pipeline."""

import json
import pickle
import time

import dask.array as da
import numpy as np
import pytest
import reference
import tifffile
import torch
from commands import QUICK, run

import poisson_alm as pa
from poisson_alm import samples
from poisson_alm.estimates import stages

pytestmark = pytest.mark.filterwarnings("ignore::poisson_alm.PoissonWarning")
CAMERA = {"gain": 4, "offset": 100, "read_noise": 3}
SMALL = {"base": "smooth", "constraints": {"scales": "1-4"}}


def filmed(truth, seed=0):
    noise = np.random.default_rng(seed).normal(100, 3, truth.shape)
    return (4 * reference.draw(truth, seed) + noise).round().astype("u2")


def written(path, values, axes):
    tifffile.imwrite(path, values, ome=True, photometric="minisblack", metadata={"axes": axes})
    return path


def test_an_array_an_image_a_file_workers_and_dask_give_one_result_and_noise_model(tmp_path):
    scenes = [np.roll(2 + 60 * samples.cells(48), 7 * shift, axis=1) for shift in range(36)]
    path = written(tmp_path / "in.ome.tif", movie := filmed(np.stack(scenes)), "TYX")
    expected = pa.denoise(movie, along=0)
    assert len(set(expected.gain)) == 1 and expected.gain[0] > 1
    image = pa.denoise(pa.read_image(path))
    assert (image.image == expected.image).all() and image.notes == expected.notes
    for workers in (1, 2):
        [entry] = pa.denoise_files(path, tmp_path / f"{workers}.tif", workers=workers)
        assert (tifffile.imread(entry["output"]) == expected.image).all()
        for name in CAMERA:
            assert [plane[name] for plane in entry["planes"]] == list(getattr(expected, name))
    assert (pa.denoise_lazy(da.from_array(movie, (5, 24, 48)), along=0) == expected.image).all()
    assert run("audit", path, tmp_path / "1.tif", "--json", tmp_path / "a.json").exit_code == 0
    assert not any(json.loads((tmp_path / "a.json").read_text())["violated"])
    assert not pa.audit(movie, expected.image, along=0).violated.any()


@pytest.mark.parametrize("suffix", [".tif", ".h5", ".zarr", ".fits"])
def test_planes_reach_their_places_though_they_are_solved_in_another_order(suffix, tmp_path):
    counts = reference.draw(np.arange(1, 7).reshape(3, 2, 1, 1) * reference.scene((16, 16)))
    path = written(tmp_path / "in.ome.tif", counts.astype("u2"), "TZYX")
    pa.denoise_files(path, target := tmp_path / f"out{suffix}", along="T")
    assert (pa.read_image(target).data == pa.denoise(counts, along=0).image).all()


def test_an_images_colours_are_planes_and_its_alpha_is_copied():
    colours = reference.draw(np.tile(reference.scene((12, 14))[..., None], 4))
    image = pa.Image(colours, "YXS", {"alpha": (3,)})
    result = pa.denoise(image, SMALL)
    planes = pa.denoise(np.moveaxis(colours[..., :3], -1, 0), SMALL).image
    assert (result.image == np.dstack([*planes, colours[..., 3]])).all()
    assert pa.audit(image, result.image, SMALL).passed


def test_keywords_flags_and_config_keys_are_the_same_settings(tmp_path):
    values, mask = filmed(reference.scene((20, 24))), np.eye(20, 24)
    for name, array in (("in", values), ("mask", mask)):
        np.save(tmp_path / f"{name}.npy", array)
    settings = {**CAMERA, "exposure": 1.5, "background": 0.5, "mask": tmp_path / "mask.npy"}
    expected = pa.denoise(values, SMALL | {"detector": settings}).image
    flags = [part for name, v in settings.items() for part in (f"--{name.replace('_', '-')}", v)]
    quick = ("--preset", *QUICK[1:], "--device", "auto")
    assert run("denoise", tmp_path / "in.npy", tmp_path / "a.npy", *quick, *flags).exit_code == 0
    pa.denoise_files(tmp_path / "in.npy", tmp_path / "b.npy", SMALL, **settings)
    for image in (
        *(np.load(tmp_path / name) for name in ("a.npy", "b.npy")),
        pa.denoise(values, SMALL, **settings).image,
        pa.repair(values, expected, SMALL, **settings).image,
        pa.denoise_lazy(da.from_array(values), SMALL, **settings).compute(),
        pa.PoissonDenoiser(SMALL, **settings)(torch.tensor(values.astype("f4"))).numpy(),
    ):
        np.testing.assert_array_equal(image, expected)
    assert pa.measure(values, **settings).rows == pa.measure(values, {"detector": settings}).rows
    with pytest.raises(TypeError, match="did you mean 'read_noise'"):
        pa.denoise(values, readnoise=3)
    with pytest.raises(pa.ConfigError, match="torch finds only"):
        pa.denoise(values, device="cuda:99")


def test_each_front_end_names_settings_in_its_own_way(tmp_path):
    np.save(path := tmp_path / "in.npy", values := np.full((8, 8), 0.5))
    [note] = pa.denoise(values, SMALL).notes
    assert "gain=" in note and "--" not in note
    said = run("denoise", path, tmp_path / "out.npy", *QUICK).output
    assert "--gain" in said and "gain=" not in said


def test_progress_rises_within_a_chunk_and_ends_at_the_total():
    seen = []
    pa.denoise(
        reference.draw(np.full((12, 170, 40), 5.0)), along=0, progress=lambda *a: seen.append(a)
    )
    done, totals = zip(*seen, strict=True)
    assert set(totals) == {12} and list(done) == sorted(done) and (done[0], done[-1]) == (0, 12)
    assert max(np.diff(done)) < 4


@pytest.mark.parametrize("error", [RuntimeError, pa.InputError, OSError])
def test_an_exception_from_progress_cancels_and_leaves_no_half_result(error, tmp_path):
    def cancel(done, total):
        if done > 0.1 * total:
            seen.append(done / total)
            raise error("enough")

    counts, seen = reference.draw(np.full((12, 24, 24), 5.0)), []
    pa.write_image(tmp_path / "in/a.tif", counts)
    for call in (
        lambda: pa.denoise(counts, along=0, progress=cancel),
        lambda: pa.audit(counts, counts, progress=cancel),
        lambda: pa.measure(counts, progress=cancel),
        lambda: pa.denoise_files(tmp_path / "in", tmp_path / "out", progress=cancel),
    ):
        with pytest.raises(error, match="^enough$"):
            call()
    assert len(seen) == 4 and max(seen) < 0.7 and not list(tmp_path.glob("out/*"))


def test_cancelling_stops_the_worker_processes(tmp_path):
    import psutil

    def cancel(done, total):
        if len(psutil.Process().children()) > before:
            raise TimeoutError

    for name in "ab":
        pa.write_image(tmp_path / f"in/{name}.tif", reference.draw(reference.scene((64, 64))))
    before = len(psutil.Process().children())
    with pytest.raises(TimeoutError):
        pa.denoise_files(tmp_path / "in", tmp_path / "out", "alm", workers=2, progress=cancel)
    time.sleep(0.2)
    living = [child for child in psutil.Process().children() if child.status() != "zombie"]
    assert not any("spawn_main" in " ".join(child.cmdline()) for child in living)


def stage_case(name):
    """Counts on which the stage has something to do, and their preset."""
    cells, (y, x) = samples.cells(64), np.indices((64, 64))
    movie = np.stack([8 * samples.cells(32)] * 10)
    if name == "scene cuts":
        tiles = np.random.default_rng(0).uniform(5, 50, (2, 16, 16))
        movie = np.kron(tiles, np.ones((3, 4, 4)))
    elif name == "events":
        movie[5, 8:11, 8:11] += 30
    truth = {
        "patterns": 3 + 10.0 * ((x + 2 * y) % 5 == 0),
        "spots": 0.5 + 12.0 * ((y % 16 == 8) & (x % 16 == 8)),
        "patches": 200 * np.tile(samples.cells(24), (4, 4)),
        **dict.fromkeys(("stars", "stars back"), 0.02 + 300.0 * ((y == 30) & (x == 30))),
        "voids": np.pad(cells, (0, 200)),
    }.get(name, cells if name in ("binning", "augmentation") else movie)
    if name in ("shortcut", "low rank"):
        return reference.draw(np.stack([8 * samples.cells(32)] * 40)), "fast"
    return reference.draw(truth), "best" if name == "augmentation" else "default"


@pytest.mark.filterwarnings("ignore::poisson_alm.PoissonWarning")
@pytest.mark.parametrize("name", stages.STAGES)
def test_any_stage_can_be_switched_off_and_the_certificate_stands(name):
    counts, preset = stage_case(name)
    settings = {"gain": 1, "along": 0 if counts.ndim > 2 else None}
    with stages.switched_off(name):
        result = pa.denoise(counts, preset, **settings)
    assert np.all(result.converged) and not np.any(result.violated)
    assert (result.image != pa.denoise(counts, preset, **settings).image).any()


def test_pickles_find_their_classes_under_the_modules_of_earlier_releases():
    counts = reference.draw(reference.scene((8, 8)))
    for value, homes in (
        (pa.denoise(counts, SMALL), ("denoising", "solving.result")),
        (pa.audit(counts, counts), ("auditing",)),
    ):
        for home in homes:
            now = type(value).__module__.encode()
            stored = pickle.dumps(value, 2).replace(now, f"poisson_alm.{home}".encode())
            assert pickle.loads(stored).quantile == value.quantile
