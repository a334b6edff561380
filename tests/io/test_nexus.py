"""HDF5 and Zarr as instruments leave them: what is declared, linked, masked or never written."""

import resource

import h5py
import numpy as np
import pytest
import reference
import zarr
from commands import QUICK, quickly, run

import poisson_alm as pa

STACK = reference.draw(np.tile(reference.scene((12, 20)), (3, 1, 1))).astype("u2")
JSON = np.frombuffer(b'{"Optics": {"Voltage": 200}}'.ljust(6000, b"\0"), "u1")


def group(file, path, kind, **attributes):
    made = file.require_group(path)
    made.attrs.update(NX_class=kind, **attributes)
    return made


def container(path, **arrays):
    if path.suffix == ".zarr":
        root = zarr.open_group(path, mode="w")
        for name, values in arrays.items():
            root.create_array(name, data=values)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
    return path


@pytest.mark.parametrize("older", [False, True])
def test_a_scan_gives_its_signal_and_its_result_keeps_the_axes(tmp_path, older):
    axes = {"energy": [280, 284.5, 300], "sample_y": np.arange(12) / 2, "sample_x": np.arange(20.0)}
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        group(file, "entry", "NXentry")
        plot = group(file, "entry/counter", "NXdata", auxiliary_signals=["other"])
        plot.update(counts=STACK, other=STACK, **axes)
        plot["sample_y"].attrs["units"] = "um"
        if older:
            plot["counts"].attrs.update(signal=1, axes=":".join(axes))
        else:
            plot.attrs.update(signal="counts", axes=list(axes))
        group(file, "entry/control", "NXmonitor", signal="data")["data"] = STACK
        file["entry/instrument/stage/readings"] = np.ones((720, 2))
    image = pa.read_image(tmp_path / "a.nxs")
    assert (image.axes, image.metadata["pixel_sizes"]) == ("EYX", {"Y": (0.5, "µm")})
    assert run("denoise", tmp_path / "a.nxs", tmp_path / "b.nxs", *QUICK).exit_code == 0
    with h5py.File(tmp_path / "b.nxs") as file:
        plot = file["entry/counter"]
        assert list(file["entry"]) == ["counter"] and "auxiliary_signals" not in plot.attrs
        assert all(np.array_equal(plot[name], values) for name, values in axes.items())
        assert (plot["counts"][()] == quickly(STACK)).all()
    assert run("audit", tmp_path / "a.nxs", tmp_path / "b.nxs", *QUICK).exit_code == 0


def test_an_entrys_default_plot_comes_before_a_larger_one(tmp_path):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        group(file, "entry", "NXentry", default="small")
        group(file, "entry/large", "NXdata", signal="data")["data"] = STACK
        group(file, "entry/small", "NXdata", signal="data")["data"] = STACK[0]
    assert pa.read_image(tmp_path / "a.nxs").metadata["name"] == "entry/small/data"


def test_a_missing_signal_is_not_replaced_by_another_array(tmp_path):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        plot = group(file, "entry/data", "NXdata", signal="data")
        plot["data"], file["entry/stage"] = h5py.ExternalLink("gone.h5", "data"), np.ones((9, 9))
    with pytest.raises(pa.InputError, match="gone.h5, which is missing"):
        pa.read_image(tmp_path / "a.nxs")


def test_a_detectors_mask_rejects_pixels_by_its_low_bits(tmp_path):
    mask = np.zeros((12, 20), "u4")
    mask[2, 3], mask[4, 5] = 16, 2**20
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        group(file, "entry/instrument/lambda", "NXdetector").update(data=STACK, pixel_mask=mask)
    values = pa.read_image(tmp_path / "a.nxs").data
    np.testing.assert_array_equal(values, np.where(mask == 16, np.nan, STACK))


@pytest.mark.parametrize("name", ["a.h5", "a.zarr"])
def test_the_one_plain_image_is_taken_and_two_are_offered(tmp_path, name):
    others = {"Preview/Image": np.ones((64, 64, 3)), "table": np.ones((900, 6)), "a": np.ones(9)}
    path = container(tmp_path / name, cells=STACK[0], notes=np.tile(JSON[:, None], 16), **others)
    assert pa.read_image(path).metadata["name"] == "cells"
    path = container(path, a=np.ones(9), left=STACK[0], right=STACK[0, :10, :16])
    with pytest.raises(pa.InputError, match=r"choose 1 \(left\), 2 \(right\)"):
        pa.read_image(path)
    assert pa.read_image(f"{path}[2]").metadata["name"] == "right"
    listed = run("info", path).output
    assert "[2] right: 10 x 16 YX, uint16" in listed and "denoise would stop" in listed


def test_links_to_groups_and_hundreds_of_files_are_followed(tmp_path):
    container(tmp_path / "frames.h5", **{"entry/data/data": STACK})
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["entry/data"] = h5py.ExternalLink("frames.h5", "entry/data")
        file["entry/loop"], file["entry/turn"] = h5py.SoftLink("/entry"), np.eye(3)
    assert (pa.read_image(tmp_path / "a.nxs").data == STACK).all()
    assert pa.read_image(tmp_path / "a.nxs", 0).metadata["name"] == "entry/turn"  # as in 0.2
    with h5py.File(tmp_path / "master.h5", "w") as file:
        for n in range(200):
            container(tmp_path / f"{n}.h5", data=np.full((8, 8), n))
            file[f"data_{n}"] = h5py.ExternalLink(f"{n}.h5", "data")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (150, limits[1]))
    try:
        assert run("info", tmp_path / "master.h5").output.count("denoise reads it") == 200
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_a_large_attribute_is_kept(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", libver="latest") as file:
        file.create_dataset("data", data=STACK[0]).attrs["times"] = np.arange(20_000.0)
    assert run("denoise", tmp_path / "a.h5", tmp_path / "b.h5", *QUICK).exit_code == 0
    assert pa.read_image(tmp_path / "b.h5").metadata["attributes"]["times"][-1] == 19_999


@pytest.mark.parametrize("kind", ["chunks", "virtual", "fill value"])
def test_what_was_never_written_is_missing(tmp_path, kind):
    expected = STACK.astype("f4")
    expected[1], expected[:, :, 10:] = np.nan, np.nan
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if kind == "chunks":
            file.create_dataset("data", STACK.shape, "u2", chunks=(1, 6, 5))
            file["data"][::2, :, :10] = STACK[::2, :, :10]
        elif kind == "virtual":
            container(tmp_path / "part.h5", data=STACK[::2, :, :10])
            layout = h5py.VirtualLayout(STACK.shape, "u2")
            layout[::2, :, :10] = h5py.VirtualSource("part.h5", "data", (2, 12, 10))
            layout[1] = h5py.VirtualSource("part.h5", "absent", (12, 20))
            file.create_virtual_dataset("data", layout)
        else:
            file["data"] = np.nan_to_num(expected, nan=999).astype("u2")
            file["data"].attrs["_FillValue"] = 999
    np.testing.assert_array_equal(pa.read_image(tmp_path / "a.h5").data, expected)


def test_a_map_is_laid_out_as_the_counts_beside_it(tmp_path):
    mask = np.zeros((20, 12), "u1")
    mask[15, 2] = 1
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update(data=STACK[0].T, mask=mask)
        file["data"].attrs["axes"] = "xy"
    assert run("denoise", path, tmp_path / "b.h5", *QUICK, "--mask", f"{path}[mask]").exit_code == 0
    with h5py.File(tmp_path / "b.h5") as file:
        assert (np.isnan(file["data"]) == mask).all()


def test_a_maps_shape_is_checked_before_it_is_read(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("mask", (900_000, 4000, 4000), "u1", chunks=(1, 64, 64))
    with pytest.raises(pa.InputError, match=r"the mask has shape \(900000"):
        pa.denoise(STACK, mask=path)


def test_a_scan_with_two_unnamed_axes_is_told_how_to_link_one(tmp_path):
    np.save(tmp_path / "a.npy", np.stack([STACK, STACK]))
    arguments = ("denoise", tmp_path / "a.npy", tmp_path / "b.npy")
    assert "set --along" in run(*arguments).output
    assert "warning" not in run(*arguments, "--along", 1).output
    assert "links its planes along Q" in run("info", tmp_path / "a.npy", "--along", 1).output
