"""One stack in several files, and results that ImageJ opens as hyperstacks."""

import json

import numpy as np
import pytest
import reference
import tifffile
from commands import run

import poisson_alm as pa

MOVIE = reference.draw(np.broadcast_to(reference.scene((24, 28), 6), (11, 24, 28))).astype("u2")
FAST = ("--preset", "fast", "--gain", 1)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "raw").mkdir()


def linked(movie):
    return pa.denoise(movie, "fast", gain=1, along=0).image


def planes(pattern, movie=MOVIE):
    for number, plane in enumerate(movie, start=1):
        tifffile.imwrite(f"raw/{pattern.format(number)}", plane)


def ome_set(first_uuid="0"):
    names = [f"run_{n:03d}.ome.tif" for n in range(len(MOVIE))]
    places = "".join(
        f'<TiffData FirstT="{n}" PlaneCount="1"><UUID FileName="{name}">{n}</UUID></TiffData>'
        for n, name in enumerate(names)
    )
    image = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="28" '
        'SizeY="24" SizeC="1" SizeZ="1" SizeT="11" PhysicalSizeX="0.4" PhysicalSizeY="0.4" '
        f'TimeIncrement="2"><Channel ID="Channel:0:0"/>{places}</Pixels></Image>'
    )
    for n, name in enumerate(names):
        body = f'<BinaryOnly MetadataFile="{names[0]}" UUID="0"/>' if n else image
        xml = f'<?xml version="1.0"?><OME xmlns="ome" UUID="{n or first_uuid}">{body}</OME>'
        tifffile.imwrite(f"raw/{name}", MOVIE[n], description=xml, metadata=None)


def test_numbered_planes_are_one_stack_and_channels_and_positions_stay_apart(tmp_path):
    planes("pos1_t{}_ch0.tif")
    planes("pos1_t{}_ch1.tif", MOVIE[::-1])
    planes("pos2_t{}_ch0.tif", MOVIE[:3])
    assert run("denoise", "raw", "out", "--along", "T", *FAST).exit_code == 0
    for name, movie in (("1_t_ch0", MOVIE), ("1_t_ch1", MOVIE[::-1]), ("2_t_ch0", MOVIE[:3])):
        result = pa.read_image(f"out/pos{name}.tif")
        assert result.axes == "TYX"
        np.testing.assert_array_equal(result.data, linked(movie))
    assert run("audit", "raw", "out", "--along", "T", "--gain", 1).exit_code == 0

    assert "3 of 3 images are already" in run("denoise", "raw", "out", "--along", "T", *FAST).output
    tifffile.imwrite("raw/pos2_t2_ch0.tif", MOVIE[7])
    assert "2 of 3 images are already" in run("denoise", "raw", "out", "--along", "T", *FAST).output
    record = json.loads((tmp_path / "out/poisson_alm_run.json").read_text())
    assert "pos2_t{T}_ch0.tif" in str(record)


def test_a_name_with_the_axis_serves_every_command_and_no_plane_is_overwritten():
    planes("z{}.tif")
    np.testing.assert_array_equal(pa.read_image("raw/z{Z}.tif").data, MOVIE)
    assert "11 x 24 x 28 ZYX" in run("info", "raw/z{Z}.tif").output
    assert run("measure", "raw/z{Z}.tif", "spots.csv", "--gain", 1).exit_code == 0
    refused = run("denoise", "raw/z{Z}.tif", "raw/z3.tif", "--overwrite", *FAST)
    assert refused.exit_code == 2 and "is an input" in refused.output


def test_numbered_movies_stay_movies_of_their_own():
    for name in ("cell1", "cell2"):
        tifffile.imwrite(f"raw/{name}.tif", MOVIE[:3], imagej=True, metadata={"axes": "TYX"})
    assert "2 of 2 images" in run("denoise", "raw", "out", "--along", "T", *FAST).output


def test_a_gap_another_size_and_two_unnamed_numbers_are_named(tmp_path):
    planes("a{}.tif")
    tifffile.imwrite("raw/a5.tif", MOVIE[0, 1:])
    with pytest.raises(pa.InputError, match=r"a5.tif has shape \(23, 28\)"):
        pa.read_image("raw/a{T}.tif")
    (tmp_path / "raw/a5.tif").unlink()
    with pytest.raises(pa.InputError, match="missing between a4.tif and a6.tif"):
        pa.read_image("raw/a{T}.tif")
    planes("b_1_{}.tif", MOVIE[:2]), planes("b_2_{}.tif", MOVIE[:2])
    assert "several numbers vary" in run("denoise", "raw", "out", "--along", "T").output


def test_an_ome_set_is_one_stack_from_any_of_its_files(tmp_path):
    ome_set()
    np.testing.assert_array_equal(pa.read_image("raw/run_004.ome.tif").data, MOVIE)
    assert "1 of 1 images" in run("denoise", "raw", "out", *FAST).output
    result = pa.read_image("out/run_000.ome.tif")
    np.testing.assert_array_equal(result.data, linked(MOVIE))
    assert result.metadata["pixel_sizes"]["T"] == (2, "s")
    tifffile.imwrite("raw/run_007.ome.tif", MOVIE[0], ome=True)
    with pytest.raises(pa.InputError, match="run_007.ome.tif is from another acquisition"):
        pa.read_image("raw/run_000.ome.tif")
    (tmp_path / "raw/run_007.ome.tif").unlink()
    with pytest.raises(pa.InputError, match="lists run_007.ome.tif, which is missing"):
        pa.read_image("raw/run_000.ome.tif")


@pytest.mark.parametrize("axes", ["TZCYX", "TCZYX"])
def test_a_converted_result_is_ome_and_a_calibrated_hyperstack(axes):
    data = np.arange(2 * 3 * 3 * 20, dtype="f4").reshape(2, 3, 3, 4, 5)
    steps = {"X": (0.2, "um"), "Y": (0.2, "um"), "Z": (0.5, "um"), "T": (40, "ms")}
    metadata = {"format": "nd2", "pixel_sizes": pa.io.units.pixel_steps(steps)}
    metadata |= {"channels": [*"abc"], "colours": ["FF0000", "00FF00", "0000FF"]}
    pa.write_image("a.tif", data, like=pa.Image(data, axes, metadata))
    with tifffile.TiffFile("a.tif", is_ome=False) as file:
        entries = file.imagej_metadata
        assert file.series[0].axes == "TZCYX" and file.pages[0].resolution == (5, 5)
    assert (entries["spacing"], entries["finterval"], entries["unit"]) == (0.5, 0.04, "micron")
    assert [lut[:, -1].argmax() for lut in entries["LUTs"]] == [0, 1, 2]
    again = pa.read_image("a.tif")
    assert again.metadata["colours"] == metadata["colours"]
    np.testing.assert_array_equal(again.data, data.transpose([*map(axes.index, again.axes)]))
