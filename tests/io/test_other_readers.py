"""Imaris, DeltaVision, DICOM, animated PNG and the electron microscopes' formats."""

import struct
import sys

import h5py
import imagecodecs
import numpy as np
import PIL.Image
import pydicom
import pytest
import tifffile
from commands import QUICK, quickly, run
from pydicom import encaps, uid

import poisson_alm as pa

COUNTS = np.random.default_rng(0).poisson(20, (2, 3, 10, 12)).astype("u2")


def test_imaris_is_cut_to_its_stated_size(tmp_path):
    def letters(**values):
        return {key: np.frombuffer(str(value).encode(), "S1") for key, value in values.items()}

    with h5py.File(tmp_path / "a.ims", "w") as file:
        extent = letters(Unit="nm", ExtMin0=100, ExtMax0=2500, ExtMin1=0, ExtMax1=1000)
        file.create_group("DataSetInfo/Image").attrs.update(extent)
        for number, stack in enumerate(COUNTS):
            file.create_group(f"DataSetInfo/Channel {number}").attrs.update(
                letters(Name="ab"[number])
            )
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint 0/Channel {number}")
            group.create_dataset("Data", data=np.pad(stack, (0, 5)), chunks=(2, 8, 8))
            group.attrs.update(letters(ImageSizeZ=3, ImageSizeY=10, ImageSizeX=12))
    assert run("denoise", tmp_path, tmp_path / "out", *QUICK).exit_code == 0
    image = pa.read_image(tmp_path / "out/a.ims.tif")
    assert (image.axes, image.metadata["channels"]) == ("ZCYX", ["a", "b"])
    assert image.metadata["pixel_sizes"] == {"X": (0.2, "µm"), "Y": (0.1, "µm")}
    assert (image.data.swapaxes(0, 1) == quickly(COUNTS)).all()


@pytest.mark.parametrize("compressed", [False, True])
def test_a_dicoms_result_has_its_axes_and_nothing_of_the_patient(tmp_path, compressed):
    data = pydicom.Dataset()
    data.set_pixel_data(COUNTS.reshape(6, 10, 12), "MONOCHROME2", 16)
    data.update({"PatientName": "Anonymous^Test", "PatientID": "secret-17", "PixelSpacing": [2, 3]})
    data.update({"EnergyWindowVector": [1, 1, 1, 2, 2, 2], "TimeSliceVector": [1, 2, 3] * 2})
    data.FrameIncrementPointer = [0x00540010, 0x00540100]
    data.SOPClassUID, data.SOPInstanceUID = uid.NuclearMedicineImageStorage, uid.generate_uid()
    if compressed:
        frames = [
            imagecodecs.jpeg8_encode(f, lossless=True, bitspersample=16)
            for f in COUNTS.reshape(6, 10, 12)
        ]
        data.PixelData, data.file_meta.TransferSyntaxUID = (
            encaps.encapsulate(frames),
            uid.JPEGLosslessSV1,
        )
        data["PixelData"].VR = "OB"
    data.save_as(tmp_path / "scan", enforce_file_format=True)
    assert run("denoise", tmp_path / "scan", tmp_path / "b.tif", *QUICK).exit_code == 0
    image, content = pa.read_image(tmp_path / "b.tif"), (tmp_path / "b.tif").read_bytes()
    assert image.axes == "CTYX" and (image.data == quickly(COUNTS)).all()
    assert image.metadata["pixel_sizes"] == {"X": (3000, "µm"), "Y": (2000, "µm")}
    assert b"<OME" in content and b"Anonymous" not in content and b"secret" not in content


def test_a_dicoms_frames_get_their_own_slopes_and_inverted_values_are_refused(tmp_path):
    data = pydicom.Dataset()
    data.set_pixel_data(COUNTS[0], "MONOCHROME2", 16)
    data.SOPClassUID, data.SOPInstanceUID = uid.EnhancedPETImageStorage, uid.generate_uid()
    data.PerFrameFunctionalGroupsSequence = [pydicom.Dataset() for _ in range(3)]
    for group, slope in zip(data.PerFrameFunctionalGroupsSequence, (0.5, 2, 8), strict=True):
        group.PixelValueTransformationSequence = [pydicom.Dataset()]
        group.PixelValueTransformationSequence[0].update({"RescaleSlope": slope})
    data.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    assert (pa.read_image(tmp_path / "a.dcm").data == COUNTS[0] * [[[0.5]], [[2]], [[8]]]).all()
    data.PixelIntensityRelationshipSign = -1
    data.save_as(tmp_path / "b.dcm", enforce_file_format=True)
    refused = run("denoise", tmp_path / "b.dcm", tmp_path / "b.tif", *QUICK)
    assert refused.exit_code == 2 and "inverted" in refused.output


@pytest.mark.parametrize("name", ["a.dv", "a.mrc"])
def test_deltavision_keeps_its_channels_apart_under_any_name(tmp_path, name):
    import mrc

    sizes = {"dx": 0.125, "dy": 0.125, "dz": 0.25, "wave": [525, 632, 0, 0, 0]}
    mrc.imwrite(str(tmp_path / name), COUNTS, zAxisOrder="wz", metadata=sizes)
    image = pa.read_image(tmp_path / name)
    assert image.axes == "ZCYX" and (image.data == COUNTS.swapaxes(0, 1)).all()
    assert image.metadata["channels"] == ["525 nm", "632 nm"]
    assert image.metadata["pixel_sizes"]["Z"] == (0.25, "µm")


def test_an_animated_png_gives_every_frame(tmp_path):
    first, *others = map(PIL.Image.fromarray, COUNTS[0].astype("u1"))
    first.save(tmp_path / "a.png", save_all=True, append_images=others)
    image = pa.read_image(tmp_path / "a.png")
    assert image.axes == "TYX" and (image.data == COUNTS[0]).all()


def test_ome_zarr_names_its_axes_in_a_coordinate_system(tmp_path):
    import zarr

    space = [{"name": name, "type": "space", "unit": "nanometer"} for name in "yx"]
    system = {"name": "stage", "axes": [{"name": "c", "type": "channel"}, *space]}
    scale = {"type": "scale", "scale": [1, 250, 500], "output": {"name": "stage"}}
    level = {"path": "0", "coordinateTransformations": [scale]}
    ome = {"version": "0.6", "multiscales": [{"coordinateSystems": [system], "datasets": [level]}]}
    zarr.open_group(tmp_path / "a.zarr", attributes={"ome": ome}).create_array("0", data=COUNTS[0])
    image = pa.read_image(tmp_path / "a.zarr")
    assert image.axes == "CYX" and image.metadata["pixel_sizes"]["X"] == (0.5, "µm")


def hyperspy(path):
    from rsciio import hspy

    names = (("y", "nm"), ("x", "nm"), ("Energy", "keV"))
    cube = np.moveaxis(COUNTS[0], 0, -1)
    axes = [
        {
            "name": name,
            "units": unit,
            "scale": 5.0,
            "offset": 0.0,
            "size": n,
            "navigate": name in "yx",
        }
        for (name, unit), n in zip(names, cube.shape, strict=True)
    ]
    signal = {"data": cube, "axes": axes, "metadata": {"General": {"title": "EDS"}, "Signal": {}}}
    signal |= {"original_metadata": {}, "tmp_parameters": {}, "learning_results": {}, "models": {}}
    signal |= {
        "attributes": {"_lazy": False, "ragged": False},
        "package_info": {"name": "a", "version": "1"},
    }
    hspy.file_writer(path, signal)


def test_a_spectrum_images_planes_are_the_axes_that_navigate(tmp_path):
    hyperspy(tmp_path / "a.hspy")
    image = pa.read_image(tmp_path / "a.hspy")
    assert image.axes == "YXE" and image.metadata["pixel_sizes"]["X"] == (0.005, "µm")
    assert run("denoise", tmp_path / "a.hspy", tmp_path / "b.tif", *QUICK).exit_code == 0
    assert (tifffile.imread(tmp_path / "b.tif").squeeze() == quickly(COUNTS[0])).all()


def tags(members):
    """A DigitalMicrograph 3 group: a dict or list of groups, arrays, numbers and text."""
    pairs = members.items() if isinstance(members, dict) else [("", one) for one in members]
    content = struct.pack(">BBi", 0, 0, len(pairs))
    for name, value in pairs:
        is_group = isinstance(value, dict | list)
        content += struct.pack(">BH", 21 - is_group, len(name)) + name.encode()
        if is_group:
            content += tags(value)
        elif isinstance(value, int | float):
            code, layout = (3, "<i") if isinstance(value, int) else (6, "<f")
            content += b"%%%%" + struct.pack(">ii", 1, code) + struct.pack(layout, value)
        else:
            raw = value.encode("utf-16-le") if isinstance(value, str) else value.tobytes()
            content += b"%%%%" + struct.pack(">4i", 3, 20, 4, len(raw) // 2) + raw
    return content


def test_a_dm3_image_is_read_with_its_scale(tmp_path):
    scales = {"Dimension": [{"Origin": 0.0, "Scale": 0.5, "Units": "nm"}] * 2}
    data = {"Calibrations": scales, "Data": COUNTS[0, 0], "DataType": 10, "Dimensions": [12, 10]}
    image = {"ImageData": data, "ImageTags": {"Meta Data": {"Format": "Image"}}, "Name": "HAADF"}
    content = tags({"DocumentObjectList": [{"a": 1}], "ImageList": [image]})
    (tmp_path / "a.dm3").write_bytes(struct.pack(">iii", 3, len(content), 1) + content)
    image = pa.read_image(tmp_path / "a.dm3")
    assert (image.data == COUNTS[0, 0]).all() and image.metadata["pixel_sizes"]["X"] == (5e-4, "µm")


@pytest.mark.parametrize("installed", [False, True])
def test_a_velox_file_is_never_read_as_plain_hdf5(tmp_path, monkeypatch, installed):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["Version"], file["Data/Image/0a/Data"] = [b'{"format": "Velox"}'], COUNTS[0]
    if not installed:
        monkeypatch.delitem(sys.modules, "poisson_alm.io.electron", raising=False)
        monkeypatch.setitem(sys.modules, "rsciio", None)
    with pytest.raises(
        pa.InputError, match="convert it" if installed else r"poisson_alm\[electron\]"
    ):
        pa.read_image(tmp_path / "a.h5")
