"""TIFF and MRC as microscopes' programs write them."""

import logging
import re
import struct

import mrcfile
import numpy as np
import pytest
import reference
import tifffile
from commands import QUICK, run

import poisson_alm as pa

PLANES = reference.draw(np.tile(reference.scene((10, 12)), (4, 1, 1))).astype("u2")
IMOD = 1146047817


@pytest.fixture
def paths(tmp_path):
    return tmp_path / "a.tif", tmp_path / "b.tif"


def test_tiff_is_known_by_its_content(tmp_path):
    tifffile.imwrite(tmp_path / "a.lsm", PLANES[0])
    assert (pa.read_image(tmp_path / "a.lsm").data == PLANES[0]).all()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_four_planes_that_tifffile_calls_rgba_are_denoised_and_audited(paths):
    tifffile.imwrite(paths[0], PLANES)
    assert "4 planes" in run("denoise", *paths, *QUICK).output
    result = tifffile.imread(paths[1])
    assert (result[3] != PLANES[3]).any()
    result[3] = 5000
    tifffile.imwrite(paths[1], result, photometric="minisblack")
    assert run("audit", *paths, *QUICK).exit_code == 1


def test_alpha_is_said_to_be_left_out(paths):
    tifffile.imwrite(paths[0], PLANES.transpose(1, 2, 0), photometric="rgb")
    for command in ("denoise", "audit"):
        assert "alpha channel" in run(command, *paths, *QUICK).output


def test_a_movie_written_a_frame_at_a_time_is_whole(paths):
    with tifffile.TiffWriter(paths[0]) as file:
        for plane in PLANES:
            file.write(plane)
    assert run("denoise", *paths, *QUICK).exit_code == 0
    assert tifffile.imread(paths[1]).shape == PLANES.shape
    assert (pa.read_image(paths[0], 2).data == PLANES[2]).all()


def test_positions_are_stacked_where_a_format_holds_one_image(paths, tmp_path):
    with tifffile.TiffWriter(paths[0], ome=True) as file:
        for position in (PLANES[:2], PLANES[2:]):
            file.write(position, metadata={"axes": "ZYX"})
    arguments = (paths[0], tmp_path / "b.npy", *QUICK)
    assert "first axis" in run("denoise", *arguments).output
    assert run("audit", *arguments).exit_code == 0
    np.save(tmp_path / "b.npy", np.load(tmp_path / "b.npy") * [[[[1]]], [[[9]]]])
    assert run("audit", *arguments).exit_code == 1


def test_an_imagej_composite_of_16_bit_rgb_stays_imagej(paths):
    text = "ImageJ=1.53t\nchannels=3\nmode=composite\nunit=um\n"
    how = {"photometric": "rgb", "description": text, "metadata": None, "resolution": (20, 20)}
    tifffile.imwrite(paths[0], PLANES[:3].transpose(1, 2, 0), resolutionunit=1, **how)
    assert (pa.read_image(paths[0]).data == PLANES[:3]).all()
    assert run("denoise", *paths, *QUICK).exit_code == 0
    image = pa.read_image(paths[1])
    assert image.axes == "CYX" and image.metadata["imagej"]["mode"] == "composite"
    assert image.metadata["pixel_sizes"]["X"] == (0.05, "µm")


def test_imagejs_signed_values_and_micro_sign(paths):
    metadata = {"cf": 0, "c0": -32768.0, "c1": 1.0, "unit": "um"}
    tifffile.imwrite(paths[0], PLANES[0] + 32768, imagej=True, metadata=metadata, resolution=(4, 4))
    paths[0].write_bytes(paths[0].read_bytes().replace(b"unit=um", b"unit=\xb5m"))
    assert (pa.read_image(paths[0]).data == PLANES[0]).all()
    assert run("denoise", *paths, *QUICK).exit_code == 0
    metadata = pa.read_image(paths[1]).metadata
    assert "c0" not in metadata["imagej"] and metadata["pixel_sizes"]["X"] == (0.25, "µm")


def test_an_ome_header_that_lacks_a_channel_does_not_cost_the_result(paths):
    metadata = {"axes": "CYX", "Channel": {"Name": ["a", "b"]}}
    tifffile.imwrite(paths[0], PLANES[:2], ome=True, metadata=metadata)
    xml = tifffile.tiffcomment(paths[0])
    tifffile.tiffcomment(paths[0], re.sub(r'<Channel ID="Channel:0:1".*?</Channel>', "", xml))
    assert run("denoise", *paths, *QUICK).exit_code == 0
    assert pa.read_image(paths[1]).metadata["channels"] == ["a", ""]


def test_a_renamed_ome_tiff_gives_its_own_pixels(paths):
    for number, values in enumerate((PLANES[:2], PLANES[2:])):
        tifffile.imwrite(paths[0], values, ome=True, metadata={"axes": "TYX"}, compression="zlib")
        xml = re.sub(r' UUID="[^"]*"', "", tifffile.tiffcomment(paths[0]))
        link = rf'\1><UUID FileName="a.tif">urn:uuid:{number}</UUID></TiffData>'
        tifffile.tiffcomment(paths[0], re.sub(r"(<TiffData[^>]*)/>", link, xml))
        if not number:
            paths[0].rename(paths[1])
    image = pa.read_image(paths[1])
    assert image.axes == "TYX" and (image.data == PLANES[:2]).all()


@pytest.mark.parametrize(("claim", "cause"), [(30_000_000, "limits.max_planes"), (3, "3 planes")])
def test_a_false_size_in_an_ome_header_is_refused(paths, claim, cause):
    tifffile.imwrite(paths[0], PLANES[0], ome=True)
    xml = tifffile.tiffcomment(paths[0]).replace('SizeT="1"', f'SizeT="{claim}"')
    tifffile.tiffcomment(paths[0], xml)
    with pytest.raises(pa.InputError, match=cause):
        pa.read_image(paths[0])


def test_a_cut_stack_is_refused_while_logging_is_off(paths, monkeypatch):
    tifffile.imwrite(paths[0], np.tile(PLANES, (2, 1, 1)), imagej=True)
    paths[0].write_bytes(paths[0].read_bytes()[:1500])
    monkeypatch.setattr(logging.getLogger("tifffile"), "disabled", True)
    with pytest.raises(pa.InputError, match="damaged"):
        pa.read_image(paths[0])


@pytest.mark.parametrize("mode", [0, 101])
def test_imods_unsigned_bytes_and_four_bits(tmp_path, mode):
    values = (PLANES % 16 if mode else PLANES + 150).astype("u1")
    with mrcfile.new(path := tmp_path / "a.mrc", np.zeros(values.shape, "i1")) as file:
        header = bytearray(file.header.tobytes())
    header[12:16], header[152:160] = struct.pack("<i", mode), struct.pack("<ii", IMOD, 0)
    stored = values[..., ::2] | values[..., 1::2] << 4 if mode else values
    path.write_bytes(header + stored.tobytes())
    np.testing.assert_array_equal(pa.read_image(path).data, values, strict=True)


def test_serialems_tilt_angles_are_kept(tmp_path):
    angles, layout = np.array([-6000, 0, 3000, 6000], "<i2"), struct.pack("<hh", 2, 1)
    with mrcfile.new(path := tmp_path / "a.st", PLANES) as file:
        file.set_extended_header(angles.view("V1"))
        file.header.exttyp = b"SERI"
    path.write_bytes(path.read_bytes()[:128] + layout + path.read_bytes()[132:])
    assert run("denoise", path, tmp_path / "b.st", *QUICK).exit_code == 0
    content = (tmp_path / "b.st").read_bytes()
    assert content[128:132] == layout and content[1024:1032] == angles.tobytes()


def test_imagej_can_read_a_results_unit_whichever_library_escapes_it(paths):
    description = "ImageJ=1.53\nunit=\\u00B5m\n"
    tifffile.imwrite(paths[0], PLANES[0], metadata=None, resolution=(9, 9), description=description)
    image = pa.read_image(paths[0])
    pa.write_image(paths[1], image.data, like=image)
    assert re.search(rb"(?im)^unit=(\\u00B5m|um|micron)$", paths[1].read_bytes())
