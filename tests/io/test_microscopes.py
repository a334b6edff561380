"""ND2, CZI, LIF and PTU."""

import struct
import sys
import tracemalloc

import czifile
import imagecodecs
import liffile
import nd2
import numpy as np
import ptufile
import pytest
import reference
import tifffile
from commands import QUICK, quickly, run
from instruments import write_czi, write_lif, write_nd2

import poisson_alm as pa


def counts(*leading):
    return reference.draw(np.tile(reference.scene((10, 12)), (*leading, 1, 1))).astype("u2")


def numbered(*shape):
    return (300 + np.arange(np.prod(shape), dtype="u2")).reshape(shape)


def sizes(image):
    return {axis: step.size for axis, step in image.metadata["pixel_sizes"].items()}


def write_ptu(path, values):
    """Axes TYXCH."""
    ptufile.imwrite(path, values.copy(), 12.5e-9, 1e-10, pixel_resolution=0.25)


WRITERS = {
    "nd2": lambda path: write_nd2(path, counts(1, 2, 1, 2)),
    "czi": lambda path: write_czi(path, [(s, 0, 50 * s, counts(2, 1), 1) for s in (0, 1)]),
    "lif": lambda path: write_lif(path, {"a": (counts(2), "CYX"), "b": (counts()[:8], "YX")}),
    "ptu": lambda path: write_ptu(path, counts(2, 2).transpose(2, 3, 0, 1)[None]),
}


def test_nd2_gives_each_position_with_its_calibration(tmp_path):
    write_nd2(path := tmp_path / "a.nd2", values := numbered(2, 3, 2, 2, 5, 6))
    assert (nd2.imread(path) == values).all()
    image = pa.read_image(f"{path}[well 1]")
    np.testing.assert_array_equal(image.data, values[:, 1], strict=True)
    assert (image.axes, image.metadata["channels"]) == ("TZCYX", ["dye 0", "dye 1"])
    assert sizes(image) == {"X": 0.108, "Y": 0.108, "Z": 0.5, "T": 2}


def test_frames_that_a_stopped_acquisition_never_took_are_missing(tmp_path):
    write_nd2(path := tmp_path / "a.nd2", values := numbered(3, 1, 1, 1, 5, 6), taken=2)
    image = pa.read_image(path)
    assert (image.data[:2] == values.squeeze()[:2]).all() and np.isnan(image.data[2]).all()
    assert "stopped after 2 of 3" in image.metadata["notes"][0]


@pytest.mark.parametrize("compression", [0, 2, 5, 6])
def test_czi_gives_each_scene_with_its_calibration(tmp_path, compression):
    values = numbered(2, 2, 3, 5, 6)
    write_czi(
        path := tmp_path / "a.czi", [(s, -7, 50 * s, values[s], 1) for s in (0, 1)], compression
    )
    assert compression or (czifile.imread(str(path))[1, ..., 50:, 0] == values[1]).all()
    image = pa.read_image(path, "right")
    np.testing.assert_array_equal(image.data, values[1], strict=True)
    assert (image.axes, image.metadata["channels"]) == ("CZYX", ["DAPI", "GFP"])
    assert sizes(image) == {"X": 0.108, "Y": 0.108, "Z": 0.5}


def test_czi_tiles_are_put_in_place_without_the_pyramid(tmp_path):
    first, second = numbered(2, 1, 1, 4, 4)
    tiles = [(0, 0, 0, first, 1), (0, 1, 3, second, 1), (0, 0, 0, first, 2)]
    write_czi(tmp_path / "a.czi", tiles)
    expected = np.full((5, 7), np.nan)
    expected[:4, :4], expected[1:, 3:] = first, second
    np.testing.assert_array_equal(pa.read_image(tmp_path / "a.czi").data, expected)


@pytest.mark.parametrize("axes", ["TZCYX", "CTZYX", "TZYCX"])
def test_lif_gives_each_series_with_its_calibration(tmp_path, axes):
    planes = numbered(2, 3, 2, 5, 6)
    values = planes.transpose(["TZCYX".index(axis) for axis in axes])
    write_lif(path := tmp_path / "a.lif", {"first": (planes[0, 0, 0], "YX"), "b": (values, axes)})
    assert (liffile.imread(path, 1) == values).all()
    image = pa.read_image(path, "b")
    expected = planes.transpose(["TZCYX".index(axis) for axis in image.axes])
    np.testing.assert_array_equal(image.data, expected, strict=True)
    assert image.axes.endswith("YX") and image.metadata["channels"] == ["Green", "Red"]
    assert sizes(image) == {"X": 0.2, "Y": 0.2, "Z": 0.5, "T": 2}


def test_an_xz_section_has_its_depth_as_rows(tmp_path):
    write_lif(tmp_path / "a.lif", {"xz": (values := numbered(2, 5, 1, 6), "CZYX")})
    image = pa.read_image(tmp_path / "a.lif")
    assert image.axes == "CYX" and sizes(image) == {"X": 0.2, "Y": 0.5}
    assert (image.data == values.squeeze()).all() and "depth" in image.metadata["notes"][0]


def test_ptu_gives_its_photons_in_four_views(tmp_path):
    values = reference.draw(np.full((2, 4, 5, 2, 6), 2.0)).astype("u2")
    write_ptu(path := tmp_path / "a.ptu", values)
    image, planes = pa.read_image(path), values.transpose(0, 3, 4, 1, 2)
    assert image.axes == "TCHYX" and (image.data == planes).all()
    assert (sizes(image)["X"], sizes(image)["H"]) == (0.25, 1e-10)
    for view, added in (("decay", 0), ("intensity", 2), ("sum", (0, 2))):
        assert (pa.read_image(path, view).data == planes.sum(added)).all()
    binned = pa.read_image(path, pa.load_config({"input": {"bin_size": 4}}).input)
    assert (binned.data == np.add.reduceat(planes, [0, 4], axis=2)).all()


@pytest.mark.parametrize("kind", WRITERS)
def test_every_image_becomes_a_series_of_an_ome_tiff(tmp_path, kind):
    (tmp_path / "in").mkdir()
    WRITERS[kind](source := tmp_path / f"in/a.{kind}")
    assert run("denoise", tmp_path / "in", tmp_path / "out", *QUICK).exit_code == 0
    with tifffile.TiffFile(target := tmp_path / f"out/a.{kind}.tif") as file:
        assert file.is_ome and len(file.series) == (1 if kind == "ptu" else 2)
    for number in range(len(file.series)):
        before, after = pa.read_image(source, number), pa.read_image(target, number)
        assert (after.data == quickly(before.data)).all()
        assert after.axes == before.axes and sizes(after)["X"] == sizes(before)["X"]
        assert after.metadata["channels"] == before.metadata["channels"]
    assert run("audit", source, target, *QUICK).exit_code == 0


@pytest.mark.parametrize("kind", WRITERS)
def test_content_limits_and_damage(tmp_path, kind):
    WRITERS[kind](path := tmp_path / "a.dat")
    assert pa.read_image(path).metadata["format"] == kind
    with pytest.raises(pa.InputError, match="limits.max_pixels"):
        pa.read_image(path, limits=pa.load_config({"limits": {"max_pixels": 100}}).limits)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(pa.InputError, match="a.dat is damaged"):
        pa.read_image(path)


@pytest.mark.parametrize(
    ("kind", "library"),
    [("nd2", "nd2"), ("czi", "czifile"), ("lif", "liffile"), ("ptu", "ptufile"), ("hdf5", "h5py")],
)
def test_a_missing_library_gives_the_line_that_installs_it(tmp_path, monkeypatch, kind, library):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"poisson_alm.io.{kind}", raising=False)
    (tmp_path / f"a.{kind}").touch()
    result = run("denoise", tmp_path / f"a.{kind}", tmp_path / "b.tif")
    assert result.exit_code == 2 and 'pip install "poisson_alm[formats]"' in result.output


def raw_czi(path, blocks):
    """Each block is its channel, its stored side, its compression and its bytes, for 16 x 16."""

    def segment(name, data):
        return struct.pack("<16sqq", name, len(data), len(data)) + data

    content, entries = b"", b""
    for channel, side, compression, data in blocks:
        entry = struct.pack("<2siqii6xi", b"DV", 1, 112 + len(content), 0, compression, 3)
        for axis in ((b"X", 0, 16, 0, side), (b"Y", 0, 16, 0, side), (b"C", channel, 1, 0, 1)):
            entry += struct.pack("<4siifi", *axis)
        block = struct.pack("<iiq", 0, 0, len(data)) + entry.ljust(240, b"\0") + data
        content, entries = content + segment(b"ZISRAWSUBBLOCK", block), entries + entry
    start = segment(b"ZISRAWFILE", struct.pack("<i48xqq12x", 1, 112 + len(content), 0))
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(blocks)) + entries)
    path.write_bytes(start + content + directory)
    return pa.read_image(path)


@pytest.mark.parametrize("level", [1.0, 0.99, 0.7])
def test_a_czi_in_jpeg_xr_is_lossy_if_it_lost_something(tmp_path, level):
    values = reference.draw(np.full((16, 16), 500.0)).astype("u2")
    image = raw_czi(tmp_path / "a.czi", [(0, 16, 4, imagecodecs.jpegxr_encode(values, level))])
    assert image.metadata["lossy"] == (image.data != values).any() == (level < 1)


def test_a_czi_channel_at_another_resolution_is_an_image_of_its_own(tmp_path):
    image = raw_czi(tmp_path / "a.czi", [(0, 16, 0, bytes(512)), (1, 32, 0, bytes(2048))])
    assert image.data.shape == (16, 16) and "2 times the resolution" in image.metadata["notes"][0]
    assert pa.read_image(tmp_path / "a.czi", 1).data.shape == (32, 32)


def test_an_oversized_ptu_header_is_refused_in_little_memory(tmp_path):
    write_ptu(path := tmp_path / "a.ptu", np.ones((1, 8, 8, 1, 2), "u2"))
    content = bytearray(path.read_bytes())
    struct.pack_into("<q", content, content.index(b"ImgHdr_PixY") + 40, 50_000_000)
    path.write_bytes(content)
    tracemalloc.start()
    with pytest.raises(pa.InputError, match="limits.max_pixels"):
        pa.read_image(path)
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert peak < 2**26


@pytest.mark.parametrize(("spectral", "axes"), [(0, "CYX"), (1, "EYX")])
def test_an_lsm_lambda_scans_channels_are_wavelengths(tmp_path, spectral, axes):
    values, info = numbered(5, 6, 8), np.zeros(1, tifffile.TIFF.CZ_LSMINFO)
    fields = {"MagicNumber": 0x0400494C, "StructureSize": info.itemsize, "SpectralScan": spectral}
    lengths = {"X": 8, "Y": 6, "Z": 1, "Channels": 5, "Time": 1}
    for key, value in (fields | {f"Dimension{a}": n for a, n in lengths.items()}).items():
        info[key] = value
    planar = {"planarconfig": "separate", "metadata": None}
    with tifffile.TiffWriter(tmp_path / "a.lsm") as file:
        tag = (34412, "B", info.itemsize, info.tobytes())
        file.write(values, photometric="minisblack", extratags=[tag], **planar)
        file.write(np.zeros((3, 2, 2), "u1"), photometric="rgb", subfiletype=1, **planar)
    image = pa.read_image(tmp_path / "a.lsm")
    assert image.axes == axes and (image.data == values).all()
