"""HDF5, Zarr and OME-Zarr."""

import json

import h5py
import hdf5plugin
import numpy as np
import pytest
import reference
import tifffile
import zarr
from commands import QUICK, quickly, run

import poisson_alm as pa

COUNTS = reference.draw(np.tile(reference.scene((10, 12)), (2, 2, 1, 1))).astype("u2")


def ome_zarr(group, values):
    """Axes CZYX, with a second level."""
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    levels = []
    for step in (1, 2):
        group.create_array(f"s{step}", data=values[..., ::step, ::step])
        scale = {"type": "scale", "scale": [1, 500, 108 * step, 108 * step]}
        levels.append({"path": f"s{step}", "coordinateTransformations": [scale]})
    own = {"multiscales": [{"axes": axes, "datasets": levels}]}
    own["omero"] = {"channels": [{"label": "DAPI"}, {"label": "GFP"}]}
    group.attrs.update({"ome": own} if group.metadata.zarr_format == 3 else own)


@pytest.mark.parametrize("labels", ["tcyx", "tyxc", "xcty"])
def test_hdf5_keeps_its_layout_and_attributes(tmp_path, labels):
    order = ["tcyx".index(label) for label in labels]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("scan/counts", data=COUNTS.transpose(order), chunks=(2, 2, 2, 2))
        for axis, label in zip(data.dims, labels, strict=True):
            axis.label = label
        data.attrs.update(element_size_um=[0.2, 0.1], channel_names=["a", "b"], link=data.ref)
        file["scan"].attrs["who"] = "me"
    image = pa.read_image(tmp_path / "a.h5")
    assert image.metadata["pixel_sizes"] == {"X": (0.1, "µm"), "Y": (0.2, "µm")}
    assert (image.data == COUNTS.transpose(["TCYX".index(axis) for axis in image.axes])).all()
    assert run("denoise", tmp_path / "a.h5", tmp_path / "b.h5", *QUICK).exit_code == 0
    with h5py.File(tmp_path / "b.h5") as file:
        data = file["scan/counts"]
        assert (data[()] == quickly(COUNTS).transpose(order)).all()
        assert "".join(axis.label for axis in data.dims) == labels
        assert list(data.attrs["channel_names"]) == ["a", "b"] and file["scan"].attrs["who"] == "me"


def test_hdf5_denoises_the_images_and_takes_maps_by_name(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update({"p1/green": COUNTS[0, 0], "p1/red": COUNTS[0, 1], "times": np.arange(500)})
        file["maps/mask"] = np.eye(10, 12)
    mask = f"detector.mask={path}[/maps/mask]"
    result = run("denoise", path, tmp_path / "b.h5", *QUICK, "--set", mask)
    assert result.exit_code == 0
    with h5py.File(tmp_path / "b.h5") as file:
        assert list(file) == ["p1"] and list(file["p1"]) == ["green", "red"]
        assert (np.isnan(file["p1/red"]) == np.eye(10, 12)).all()
    assert (pa.read_image(f"{path}[red]").data == COUNTS[0, 1]).all()
    assert pa.read_image(path, "times").data.shape == (500,)


def test_an_eigers_master_file_leads_to_its_compressed_data(tmp_path):
    with h5py.File(data := tmp_path / "a_data_1.h5", "w") as file:
        file.create_dataset("entry/data/data", data=COUNTS[0], **hdf5plugin.Bitshuffle())
    with h5py.File(master := tmp_path / "a_master.h5", "w") as file:
        file["entry/data/data_1"] = h5py.ExternalLink(data.name, "entry/data/data")
        detector = file.create_group("entry/instrument/detector")
        detector.update(x_pixel_size=75e-6, flatfield=np.ones((10, 12)))
        detector["x_pixel_size"].attrs["units"] = np.bytes_("m")
    with h5py.File(virtual := tmp_path / "virtual.h5", "w") as file:
        layout = h5py.VirtualLayout(COUNTS[0].shape, "u2")
        layout[:] = h5py.VirtualSource(data.name, "entry/data/data", COUNTS[0].shape)
        file.create_virtual_dataset("data", layout)
    assert all((pa.read_image(path).data == COUNTS[0]).all() for path in (master, virtual))
    assert pa.read_image(master).metadata["pixel_sizes"] == {"X": (75, "µm")}
    data.unlink()
    for path in (master, virtual):
        with pytest.raises(pa.InputError, match="a_data_1.h5, which is missing"):
            pa.read_image(path)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_stays_itself_and_is_one_image_of_a_folder(tmp_path, version):
    ome_zarr(zarr.open_group(tmp_path / "in/a.ome.zarr", mode="w", zarr_format=version), COUNTS)
    arguments = ("denoise", tmp_path / "in", tmp_path / "out", *QUICK)
    assert "1 of 1 images passed" in run(*arguments).output
    image = pa.read_image(target := tmp_path / "out/a.ome.zarr")
    assert (image.axes, image.metadata["channels"]) == ("CZYX", ["DAPI", "GFP"])
    assert image.metadata["pixel_sizes"]["X"] == (0.108, "µm")
    group = zarr.open_group(target, mode="r")
    assert group.metadata.zarr_format == version and list(group) == ["s1"]
    assert (group["s1"][...] == quickly(COUNTS)).all()
    assert "already done" in run(*arguments).output
    zarr.open_array(tmp_path / "in/a.ome.zarr/s1", mode="r+")[0, 0] = 0
    assert run(*arguments).exit_code == 0 and pa.read_image(target).data[0, 0].max() < 1


def test_a_plate_keeps_its_wells_and_leaves_its_labels(tmp_path):
    plate = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    plate.attrs["plate"] = {"wells": [{"path": "A/1"}, {"path": "A/2"}]}
    for name in ("A/1/0", "A/2/0", "A/1/0/labels/cells"):
        ome_zarr(plate.require_group(name), COUNTS[:, :1])
    result = run("denoise", tmp_path / "a.zarr", tmp_path / "b.zarr", *QUICK)
    assert result.exit_code == 0 and "labels/cells" in result.output
    written = zarr.open_group(tmp_path / "b.zarr", mode="r")
    assert written.attrs["plate"] == plate.attrs["plate"] and "labels" not in written["A/1/0"]
    assert (written["A/2/0/s1"][...] == quickly(COUNTS[:, :1])).all()


def test_a_plain_zarr_array_stays_one_and_is_never_written_into(tmp_path):
    names = ("time", "y", "x")
    zarr.create_array(source := tmp_path / "a.zarr", data=COUNTS[0], dimension_names=names)
    assert pa.read_image(source).axes == "TYX"
    for _ in range(2):
        assert run("denoise", source, tmp_path / "b.zarr", *QUICK).exit_code == 0
    written = zarr.open_array(tmp_path / "b.zarr", mode="r")
    assert (written[...] == quickly(COUNTS[0])).all() and written.metadata.dimension_names == names
    for arguments in ((source, source), (source, source / "b.tif"), (tmp_path / "b.zarr", source)):
        assert run("denoise", *arguments, *QUICK).exit_code == 2
    assert (pa.read_image(source).data == COUNTS[0]).all()


@pytest.mark.parametrize("name", ["b.ome.zarr", "b.h5"])
def test_other_formats_bring_their_series_and_calibration(tmp_path, name):
    metadata = {"axes": "ZCYX", "PhysicalSizeX": 0.108, "Channel": {"Name": ["DAPI", "GFP"]}}
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=True) as file:
        file.write(COUNTS, metadata=metadata)
        file.write(COUNTS[0, 0, :8])
    assert run("denoise", tmp_path / "a.tif", target := tmp_path / name, *QUICK).exit_code == 0
    image = pa.read_image(target)
    assert image.axes == ("CZYX" if "zarr" in name else "ZCYX")
    assert (image.data == quickly(COUNTS).transpose(["ZCYX".index(a) for a in image.axes])).all()
    assert image.metadata["pixel_sizes"] == {"X": (0.108, "µm")}
    assert image.metadata["channels"] == ["DAPI", "GFP"]
    assert run("audit", tmp_path / "a.tif", target, *QUICK).exit_code == 0
    if "zarr" in name:
        [pyramid] = json.loads((target / "0/.zattrs").read_text())["multiscales"]
        assert pyramid["axes"][-1] == {"name": "x", "type": "space", "unit": "micrometer"}


def test_unnamed_planes_along_the_last_axis_get_advice_that_works(tmp_path):
    movie = COUNTS[0].transpose(1, 2, 0)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["imaging"] = movie
    arguments = ("denoise", tmp_path / "a.h5", tmp_path / "b.h5", *QUICK)
    assert "set input.axes to YXC or YXT" in run(*arguments).output
    assert "warning" not in run(*arguments, "--set", "input.axes=YXT").output
    image = pa.read_image(tmp_path / "b.h5")
    assert image.axes == "YXT" and (image.data.transpose(2, 0, 1) == quickly(COUNTS[0])).all()


def test_huge_and_damaged_containers_are_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (100_000, 100_000), "u2", chunks=(64, 64))
    zarr.create_array(tmp_path / "a.zarr", shape=(100_000, 100_000), dtype="u2")
    for name in ("a.h5", "a.zarr"):
        with pytest.raises(pa.InputError, match="100,000 x 100,000.*limits.max_pixels"):
            pa.read_image(tmp_path / name)
    for name, member in (("b.h5", ""), ("b.zarr", "0/0/0")):
        pa.write_image(tmp_path / name, COUNTS[0, 0])
        (tmp_path / name / member).write_bytes((tmp_path / name / member).read_bytes()[:-40])
        with pytest.raises(pa.InputError, match=f"{name} is damaged"):
            pa.read_image(tmp_path / name)
