import struct
import zlib

import imagecodecs
import mrcfile
import numpy as np
import PIL.Image
import pytest
import reference
import tifffile
from astropy.io import fits
from commands import QUICK, quickly, run

import poisson_alm as pa

COUNTS = reference.draw(reference.scene((12, 16), 100)).astype("u2")


def png(width, height, bits, rows):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, bits, 0, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


@pytest.mark.parametrize("shape", [(1, 3), (1, 1, 3)])
def test_sixteen_bits_survive(tmp_path, shape):
    values = np.array([200, 300, 40000], "u2").reshape(shape)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(values))
    np.testing.assert_array_equal(pa.read_image(tmp_path / "a.png").data, values, strict=True)


@pytest.mark.parametrize(("bits", "values"), [(1, [0, 0]), (2, [0, 1]), (4, [1, 11])])
def test_few_bits_are_not_stretched(tmp_path, bits, values):
    (tmp_path / "a.png").write_bytes(png(8 // bits, 1, bits, bytes([0, 0b00011011])))
    data = pa.read_image(tmp_path / "a.png").data
    assert data[0, :2].tolist() == values and data.max() <= 2**bits - 1


def test_a_palette_png_is_its_colours(tmp_path):
    picture = PIL.Image.new("P", (2, 1), 1)
    picture.putpalette([0, 0, 0, 10, 20, 30])
    for name in ("a.png", "a.bmp"):
        picture.save(tmp_path / name)
        assert pa.read_image(tmp_path / name).data.tolist() == [[[10, 20, 30]] * 2]


@pytest.mark.parametrize("output", ["b.tif", "b.png", "b.npy"])
def test_alpha_is_not_denoised(tmp_path, output):
    values = np.dstack([COUNTS, COUNTS[::-1], COUNTS, COUNTS])
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(values))
    assert run("denoise", tmp_path / "a.png", tmp_path / output, *QUICK).exit_code == 0
    result = pa.read_image(tmp_path / output).data
    assert (result[..., 3] == COUNTS).all() and (result[..., 0] == result[..., 2]).all()
    assert (result[..., 0] != COUNTS).any()
    assert run("audit", tmp_path / "a.png", tmp_path / output, *QUICK).exit_code == 0


def test_jpeg_runs_with_one_warning(tmp_path):
    PIL.Image.fromarray(np.dstack([COUNTS] * 3).astype("u1")).save(tmp_path / "a.jpg")
    result = run("denoise", tmp_path / "a.jpg", tmp_path / "b.tif", *QUICK)
    assert result.exit_code == 0 and result.output.count("warning") == 1
    assert "not photon counts" in result.output and "detector.gain" in result.output


def test_png_output_is_rounded_and_clipped_with_a_note(tmp_path):
    with pytest.warns(pa.PoissonWarning, match="4 values are changed"):
        pa.write_image(tmp_path / "a.png", np.array([[-3, 1.6, 300, 70000, np.nan]]))
    assert pa.read_image(tmp_path / "a.png").data.tolist() == [[0, 2, 300, 65535, 0]]
    np.save(tmp_path / "c.npy", COUNTS)
    assert "unrounded" in run("denoise", tmp_path / "c.npy", tmp_path / "c.png", *QUICK).output
    assert pa.read_image(tmp_path / "c.png").data.dtype == np.uint8
    with pytest.raises(pa.InputError, match="stack"):
        pa.write_image(tmp_path / "d.png", np.ones((5, 4, 4)))


def test_mrc_keeps_its_voxels(tmp_path):
    with mrcfile.new(tmp_path / "a.mrc", np.stack([COUNTS] * 3)) as file:
        file.voxel_size, file.header.origin = 11.4, (1, 2, 3)
    assert run("denoise", tmp_path / "a.mrc", tmp_path / "b.mrc", *QUICK).exit_code == 0
    assert mrcfile.validate(tmp_path / "b.mrc")
    with mrcfile.open(tmp_path / "b.mrc") as file:
        assert file.voxel_size.item() == pytest.approx((11.4,) * 3)
        assert file.header.origin.item() == (1, 2, 3) and file.data.shape == (3, 12, 16)
        assert file.data.mean() == pytest.approx(COUNTS.mean(), rel=0.1)
    assert "calibration" in run("denoise", tmp_path / "a.mrc", tmp_path / "b.npy", *QUICK).output


def test_npy_loads_no_pickles_and_gives_float32(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}]], object))
    with pytest.raises(pa.InputError, match="pickled"):
        pa.read_image(tmp_path / "a.npy")
    np.save(tmp_path / "a.npy", np.asfortranarray(np.stack([COUNTS, 0 * COUNTS]), ">f8"))
    assert run("denoise", tmp_path / "a.npy", tmp_path / "b.npy", *QUICK).exit_code == 0
    expected = quickly(COUNTS)
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy")[0], expected, strict=True)


@pytest.mark.parametrize("suffix", ["png", "tif", "fits", "npy", "mrc", "bmp"])
def test_a_huge_header_is_refused_before_decoding(tmp_path, suffix):
    path, side = tmp_path / f"a.{suffix}", 100_000
    if suffix == "png":
        path.write_bytes(png(side, side, 8, b""))
    elif suffix == "tif":
        tifffile.imwrite(path, COUNTS, metadata=None)
        with tifffile.TiffFile(path, mode="r+") as file:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                file.pages[0].tags[tag].overwrite(side)
    elif suffix == "fits":
        header = fits.PrimaryHDU(COUNTS).header
        header.update(NAXIS1=side, NAXIS2=side)
        path.write_text(header.tostring())
    elif suffix == "npy":
        with path.open("wb") as file:
            description = {"descr": "<u2", "fortran_order": False, "shape": (side, side)}
            np.lib.format.write_array_header_1_0(file, description)
    elif suffix == "mrc":
        with mrcfile.new(path, COUNTS) as file:
            file.header.nx = file.header.ny = side
    else:
        PIL.Image.new("L", (4, 4)).save(path)
        content = path.read_bytes()
        path.write_bytes(content[:18] + struct.pack("<ii", side, side) + content[26:])
    with pytest.raises(pa.InputError, match="100,000 x 100,000.*limits.max_pixels"):
        pa.read_image(path)


@pytest.mark.parametrize("suffix", ["png", "tif", "fits", "fits.gz", "fits.fz", "npy", "mrc"])
@pytest.mark.parametrize("share", [0, 0.6])
def test_a_truncated_file_is_named(tmp_path, suffix, share):
    path = tmp_path / f"a.{suffix}"
    pa.write_image(path, reference.draw(np.full((1 if suffix == "png" else 5, 60, 60), 50)))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(pa.InputError, match=f"a.{suffix} is damaged"):
        pa.read_image(path)
