import hashlib
import json

import numpy as np
import pytest
import reference
import tifffile
from commands import run

import poisson_alm as pa
from poisson_alm.config import SHIPPED_MODEL


def stack(*leading, side=16):
    return reference.draw(np.broadcast_to(reference.scene((side, side)), (*leading, side, side)))


def written(path, counts, axes):
    tifffile.imwrite(path, counts.astype(np.uint16), ome=True, metadata={"axes": axes})
    return path


@pytest.mark.parametrize(
    ("axes", "flags", "axis"),
    [
        ("TZYX", [], 1),
        ("TCYX", [], 0),
        ("TZYX", ["--along", "t"], 0),
        ("ZCYX", ["--along", "1"], 1),
    ],
)
def test_a_file_links_z_or_else_t_and_says_so(axes, flags, axis, tmp_path):
    source = written(tmp_path / "in.ome.tif", counts := stack(3, 2), axes)
    said = run("denoise", source, tmp_path / "out.ome.tif", *flags).output
    assert f"linked along {axes[axis]}" in said
    assert (tifffile.imread(tmp_path / "out.ome.tif") == pa.denoise(counts, along=axis).image).all()


@pytest.mark.parametrize(("axes", "flags"), [("CYX", []), ("ZYX", ["--along", "none"])])
def test_channels_are_never_linked_unasked(axes, flags, tmp_path):
    source = written(tmp_path / "in.ome.tif", counts := stack(2), axes)
    assert "linked along" not in run("denoise", source, tmp_path / "out.ome.tif", *flags).output
    assert (tifffile.imread(tmp_path / "out.ome.tif") == pa.denoise(counts).image).all()


def test_an_axis_that_the_file_lacks_and_a_preset_that_cannot_link_are_named(tmp_path):
    files = (written(tmp_path / "in.ome.tif", stack(2), "ZYX"), tmp_path / "out.tif")
    refused = run("denoise", *files, "--along", "T")
    assert refused.exit_code == 2 and "axes are ZYX" in refused.output
    assert "one by one" in run("denoise", *files, "--config", "untrained").output


def test_a_cube_may_have_its_spectrum_last(tmp_path):
    np.save(source := tmp_path / "cube.npy", cube := np.moveaxis(stack(5), 0, -1))
    assert run("denoise", source, target := tmp_path / "out.npy", "--along", "-1").exit_code == 0
    assert (np.load(target) == pa.denoise(cube, along=-1).image).all()
    assert run("audit", source, target, "--along", "-1").exit_code == 0


def test_the_preview_gains_a_cut_and_the_record_names_the_model(tmp_path):
    (raw := tmp_path / "raw").mkdir()
    written(raw / "stack.tif", stack(4), "ZYX"), written(raw / "plane.tif", stack(), "YX")
    assert run("denoise", raw, out := tmp_path / "out", "--preview").exit_code == 0
    plane, cut = (pa.read_image(out / f"{n}.tif.preview.png").data for n in ("plane", "stack"))
    assert len(cut) > 1.3 * len(plane)
    entries = json.loads((out / "poisson_alm_run.json").read_text())["images"]
    assert [entry["along"] for entry in entries] == [None, "Z"]
    assert entries[0]["model_sha256"] == hashlib.sha256(SHIPPED_MODEL.read_bytes()).hexdigest()


def test_workers_and_dask_share_a_long_stack_and_give_the_same_result(tmp_path):
    import dask.array as da
    from distributed import LocalCluster

    source = written(tmp_path / "in.tif", counts := stack(62), "TYX")
    expected = pa.denoise(counts, along=0).image
    assert run("denoise", source, tmp_path / "a.tif", "--workers", 2).exit_code == 0
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        run("denoise", source, tmp_path / "b.tif", "--scheduler", cluster.scheduler_address)
    assert all((tifffile.imread(tmp_path / name) == expected).all() for name in ("a.tif", "b.tif"))
    lazy = pa.denoise_lazy(da.from_array(counts, (7, 8, 8)), along=0)
    assert lazy.numblocks[0] > 1 and (lazy.compute() == expected).all()
    last = pa.denoise_lazy(da.from_array(np.moveaxis(counts[:4], 0, -1)), along=-1).compute()
    assert (np.moveaxis(last, -1, 0) == pa.denoise(counts[:4], along=0).image).all()


def test_a_cameras_offset_does_not_wash_the_preview_out(tmp_path):
    values = 100 + 2 * np.random.default_rng(0).poisson(0.2 + 5 * (np.indices((32, 32))[1] > 15))
    source, camera = written(tmp_path / "in.tif", values.astype("u2"), "YX"), ["--offset", 100]
    assert (
        run("denoise", source, tmp_path / "a.tif", "--gain", 2, *camera, "--preview").exit_code == 0
    )
    picture = pa.read_image(tmp_path / "a.tif.preview.png").data
    height, width = picture.shape[:2]
    assert picture[height // 2, int(0.37 * width), 0] < 40


@pytest.mark.parametrize("colours_last", [False, True])
def test_three_unnamed_planes_may_be_colours_and_are_not_mixed(tmp_path, colours_last):
    planes = np.stack([np.roll(stack(), 5 * shift, 0) for shift in range(3)])
    counts = np.moveaxis(planes, 0, -1) if colours_last else planes
    np.save(tmp_path / "a.npy", counts)
    assert run("denoise", tmp_path / "a.npy", tmp_path / "b.npy").exit_code == 0
    for image in (np.load(tmp_path / "b.npy"), pa.denoise(counts).image):
        own = np.moveaxis(image, -1, 0) if colours_last else image
        assert np.allclose(own[1], pa.denoise(planes[1]).image, atol=1e-4)
