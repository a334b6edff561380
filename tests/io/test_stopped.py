"""TIFF acquisitions that were stopped, split or cut, and ScanImage's axes."""

import json
import struct

import numpy as np
import pytest
import tifffile

import poisson_alm as pa

PAGES = np.random.default_rng(0).poisson(30, (24, 10, 16)).astype("i2")


def scanimage(path, pages, first=1, cut=0, **settings):
    """A BigTIFF as since 2016. The setting `a_b` is SI.a.b."""
    text = "".join(f"SI.{key.replace('_', '.')} = {value}\n" for key, value in settings.items())
    header, about = (
        text.encode().ljust(2000, b"\0"),
        f"frameNumbers = {first}\n".encode().ljust(32, b"\0"),
    )
    content = (
        struct.pack("<2sHHHQ4I", b"II", 43, 8, 0, 2064, 0x07030301, 4, 2000, 0) + header + about
    )
    for page in pages:
        start = len(content) + 236
        tags = [(256, 4, 1, 16), (257, 4, 1, 10), (258, 3, 1, 16), (259, 3, 1, 1), (262, 3, 1, 1)]
        tags += [(270, 2, 32, 2032), (273, 16, 1, start), (278, 4, 1, 10), (279, 16, 1, 320)]
        tags += [(305, 2, 2000, 32), (339, 3, 1, 2)]
        content += struct.pack("<Q", 11) + b"".join(struct.pack("<HHQQ", *tag) for tag in tags)
        content += struct.pack("<Q", start + 320) + page.tobytes()  # the last points past the end
    path.write_bytes(content[: len(content) - cut])
    return pa.read_image(path)


def padded(pages, before, after):
    return np.pad(pages.astype("f4"), ((before, after), (0, 0), (0, 0)), constant_values=np.nan)


VOLUMES = {
    "hChannels_channelSave": "[1;3]",
    "hStackManager_enable": "true",
    "hFastZ_enable": "true",
    "hStackManager_framesPerSlice": 1,
    "hStackManager_actualNumSlices": 2,
    "hStackManager_numFramesPerVolumeWithFlyback": 3,
    "hStackManager_actualStackZStepSize": 40,
    "hRoiManager_scanFrameRate": 30,
}


def test_fast_volumes_lose_their_flyback_frames(tmp_path):
    image = scanimage(tmp_path / "a.tif", PAGES, **VOLUMES)
    assert image.axes == "TZCYX" and (image.data == PAGES.reshape(4, 3, 2, 10, 16)[:, :2]).all()
    assert image.metadata["pixel_sizes"] == {"T": (0.1, "s"), "Z": (40, "µm")}
    assert image.metadata["channels"] == ["channel 1", "channel 3"]


def test_a_later_file_of_a_run_starts_at_its_own_depth(tmp_path):
    image = scanimage(tmp_path / "a.tif", PAGES[:12], first=101, **VOLUMES)
    expected = padded(PAGES[:12], 2, 4).reshape(3, 3, 2, 10, 16)[:, :2]
    np.testing.assert_array_equal(image.data, expected)


@pytest.mark.parametrize(
    ("planned", "axes", "lacking"), [(90, "TYX", 0), (10, "ZTYX", 6), ("Inf", "TYX", 0)]
)
def test_every_page_of_a_stopped_stack_is_read(tmp_path, planned, axes, lacking):
    settings = {"hChannels_channelSave": 1, "hStackManager_framesPerSlice": planned}
    image = scanimage(tmp_path / "a.tif", PAGES, **settings)
    assert image.axes == axes and bool(image.metadata["notes"]) == bool(lacking)
    np.testing.assert_array_equal(image.data.reshape(-1, 10, 16), padded(PAGES, 0, lacking))


def test_a_crash_costs_only_the_page_that_it_cut(tmp_path):
    image = scanimage(tmp_path / "a.tif", PAGES, cut=100, hChannels_channelSave=1)
    assert (image.data == PAGES[:-1]).all() and "cut short" in image.metadata["notes"][0]


def test_version_3_gives_its_channels_and_rate(tmp_path):
    lines = (
        "configPath='C:'",
        "acq.numberOfChannelsSave=2",
        "acq.numberOfFrames=12",
        "acq.numberOfZSlices=1",
        "acq.frameRate=8",
    )
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for page in PAGES:
            file.write(page, description="".join(f"state.{x}\r" for x in lines), metadata=None)
    image = pa.read_image(tmp_path / "a.tif")
    assert image.axes == "TCYX" and (image.data == PAGES.reshape(12, 2, 10, 16)).all()
    assert image.metadata["pixel_sizes"] == {"T": (0.125, "s")}


def ome(path, pages, entries):
    """Each entry is a time, a channel, a page and a file's name."""
    places = "".join(
        f'<TiffData FirstC="{c}" FirstT="{t}" FirstZ="0" IFD="{page}" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
        for t, c, page, name in entries
    )
    xml = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="int16" SizeX="16" '
        'SizeY="10" SizeC="2" SizeZ="1" SizeT="20"><Channel ID="Channel:0:0" Name="DAPI"/>'
        f'<Channel ID="Channel:0:1" Name="GFP"/>{places}</Pixels></Image></OME>'
    )
    tifffile.imwrite(path, pages, description=xml, metadata=None, photometric="minisblack")
    return pa.read_image(path)


@pytest.mark.parametrize("stand_in", [[], [(2, 1, 3, "a.tif")]])
def test_a_stopped_ome_tiff_gives_its_pages_and_no_stand_ins(tmp_path, stand_in):
    entries = [(n // 2, n % 2, n, "a.tif") for n in range(5)] + stand_in
    image = ome(tmp_path / "a.tif", PAGES[:5], entries)
    np.testing.assert_array_equal(image.data, padded(PAGES[:5], 0, 1).reshape(3, 2, 10, 16))
    assert (
        image.metadata["channels"] == ["DAPI", "GFP"]
        and "5 of the 40" in image.metadata["notes"][0]
    )


def test_one_file_of_a_split_ome_tiff_has_its_axes(tmp_path):
    entries = [(n // 2, n % 2, n % 20, "ab"[n // 20] + ".tif") for n in range(40)]
    image = ome(tmp_path / "b.tif", PAGES[:20], entries)
    assert image.axes == "TCYX" and (image.data == PAGES[:20].reshape(10, 2, 10, 16)).all()


def test_micro_managers_channel_names_are_kept(tmp_path):
    tifffile.imwrite(
        path := tmp_path / "a.tif",
        PAGES[:2].astype("u2"),
        imagej=True,
        metadata={"axes": "CYX", "Info": json.dumps({"ChNames": ["DAPI", "GFP"]})},
    )
    assert pa.read_image(path).metadata["channels"] == ["DAPI", "GFP"]


@pytest.mark.parametrize("compression", [None, "packbits", "lzw", "zlib"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_short_strip_is_refused(tmp_path, compression, share):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, PAGES[0], compression=compression, rowsperstrip=4, metadata=None)
    with tifffile.TiffFile(path, mode="r+b") as file:
        tag = file.pages[0].tags["StripByteCounts"]
        tag.overwrite([tag.value[0], int(share * tag.value[1]), tag.value[2]])
    with pytest.raises(pa.InputError, match="damaged"):
        pa.read_image(path)


def test_a_tile_that_a_sparse_file_leaves_out_is_missing(tmp_path):
    tile = np.ones((16, 16), "u2")
    tiles = iter([tile, None, tile, tile])
    tifffile.imwrite(
        tmp_path / "a.tif", tiles, shape=(32, 32), dtype="u2", tile=(16, 16), compression="zlib"
    )
    values = pa.read_image(tmp_path / "a.tif").data
    assert np.isnan(values[:16, 16:]).all() and np.nansum(values) == 3 * 256


def test_odd_names_leave_the_ome_xml_valid(tmp_path):
    like = pa.Image(
        PAGES[:2], "CYX", {"channels": ['the "green" <one>', "red\x01"], "name": "a&b\x00"}
    )
    pa.write_image(tmp_path / "a.ome.tif", like.data, like=like)
    image = pa.read_image(tmp_path / "a.ome.tif")
    assert image.axes == "CYX" and image.metadata["channels"] == ['the "green" <one>', "red "]
