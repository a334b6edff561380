import numpy as np
import pytest
import reference
import tifffile
from commands import QUICK, quickly, run

import poisson_alm as pa


def stack(*leading):
    levels = np.arange(1, np.prod(leading) + 1).reshape(*leading, 1, 1)
    return reference.draw(levels * reference.scene((16, 18))).astype("u2")


def denoised(tmp_path, values, *options, **how):
    tifffile.imwrite(tmp_path / "a.tif", values, **how)
    assert run("denoise", tmp_path / "a.tif", tmp_path / "b.tif", *QUICK, *options).exit_code == 0
    return tifffile.TiffFile(tmp_path / "b.tif")


@pytest.mark.parametrize("planes", [3, 4])
def test_a_short_grey_stack_is_not_rgb(tmp_path, planes):
    with denoised(
        tmp_path, stack(planes), photometric="minisblack", metadata={"axes": "ZYX"}
    ) as file:
        assert file.series[0].axes == "ZYX" and len(file.pages) == planes
        assert file.pages[0].photometric == tifffile.PHOTOMETRIC.MINISBLACK
        np.testing.assert_array_equal(file.asarray(), quickly(stack(planes)), strict=True)


def test_imagej_keeps_axes_pixel_size_and_labels(tmp_path):
    values, labels = stack(2, 2, 2), ["DAPI", "GFP"] * 4
    metadata = {"axes": "TZCYX", "unit": "um", "spacing": 0.3, "Labels": labels}
    with denoised(
        tmp_path, values, imagej=True, resolution=(1 / 0.108,) * 2, metadata=metadata
    ) as file:
        assert file.series[0].axes == "TZCYX"
        assert [file.imagej_metadata[key] for key in ("unit", "spacing", "Labels")] == [
            "um",
            0.3,
            labels,
        ]
        assert 1 / file.pages[0].resolution[0] == pytest.approx(0.108)
        assert (file.asarray() == quickly(values)).all()


def test_ome_keeps_axes_pixel_size_and_channels(tmp_path):
    values = stack(2, 2, 2)
    metadata = {"axes": "TZCYX", "PhysicalSizeX": 0.108, "PhysicalSizeXUnit": "µm"}
    metadata |= {
        "Channel": {"Name": ["DAPI", "a<b"]},
        "Plane": {"DeltaT": [float(t) for t in range(8)]},
    }
    with denoised(tmp_path, values, ome=True, metadata=metadata) as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeXUnit"]) == (0.108, "µm")
        assert [channel["Name"] for channel in pixels["Channel"]] == ["DAPI", "a<b"]
        assert [plane["DeltaT"] for plane in pixels["Plane"]] == list(range(8))
        assert file.series[0].axes == "TZCYX" and (file.asarray() == quickly(values)).all()


def test_other_series_are_named_and_can_be_chosen(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=True) as file:
        file.write(stack(2), metadata={"axes": "ZYX", "Name": "first"})
        file.write(stack(1)[0, :9], metadata={"Name": "second", "PhysicalSizeX": 2.0})
    result = run("denoise", tmp_path / "a.tif", tmp_path / "b.tif", *QUICK)
    assert "second" in result.output and "input.image" in result.output
    assert pa.read_image(tmp_path / "b.tif[first]").axes == "ZYX"
    assert pa.read_image(tmp_path / "b.tif[second]").metadata["pixel_sizes"] == {"X": (2, "µm")}
    [note] = pa.read_image(tmp_path / "a.tif").metadata["notes"]
    assert "second" in note and "input.image" in note
    image = pa.read_image(tmp_path / "a.tif", "second")
    assert image.data.shape == (9, 18) and image.metadata["ome"]["PhysicalSizeX"] == "2.0"
    with pytest.raises(pa.InputError, match="none of its series"):
        pa.read_image(tmp_path / "a.tif", 2)


@pytest.mark.parametrize(
    "how",
    [
        {"compression": "lzw"},
        {"compression": "zlib", "predictor": True},
        {"tile": (16, 16)},
        {"byteorder": ">"},
        {"bigtiff": True},
        {"bitspersample": 12},
        {"imagej": True, "truncate": True},
        {"photometric": "rgb", "planarconfig": "separate", "compression": "lzw"},
        {"photometric": "palette", "colormap": np.full((3, 2**16), 7, "u2")},
    ],
    ids=lambda how: "-".join(how),
)
def test_every_layout_gives_the_stored_values(tmp_path, how):
    tifffile.imwrite(tmp_path / "a.tif", stack(3), **{"photometric": "minisblack", **how})
    np.testing.assert_array_equal(pa.read_image(tmp_path / "a.tif").data, stack(3), strict=True)


@pytest.mark.parametrize("planar", [True, False])
def test_colour_keeps_its_layout_and_alpha(tmp_path, planar):
    planes = stack(2, 4)
    values = planes if planar else np.moveaxis(planes, 1, -1)
    how = {"planarconfig": "separate" if planar else "contig", "extrasamples": ["unassalpha"]}
    how["metadata"] = {"axes": "TSYX" if planar else "TYXS"}
    with denoised(tmp_path, values, photometric="rgb", **how) as file:
        result = file.asarray() if planar else np.moveaxis(file.asarray(), -1, 1)
    assert (result[:, :3] == quickly(planes[:, :3])).all() and (result[:, 3] == planes[:, 3]).all()


@pytest.mark.parametrize(
    "how", [{"imagej": True}, {"metadata": None, "compression": "lzw"}, {"ome": True}]
)
def test_a_stack_that_lost_its_last_pages_is_refused(tmp_path, how):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, stack(8), **how)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(pa.InputError, match="damaged"):
        pa.read_image(path)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_named_channels_may_come_last(tmp_path, compression):
    values = np.moveaxis(stack(5), 0, -1)
    with denoised(tmp_path, values, compression=compression, metadata={"axes": "YXC"}) as file:
        assert file.series[0].axes == "YXC"
        assert (np.moveaxis(file.asarray(), -1, 0) == quickly(stack(5))).all()
