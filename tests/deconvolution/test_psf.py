import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import poisson_alm as pa
from poisson_alm.io.units import Step
from poisson_alm.pipeline.stack import Stack


def gaussian(shape, widths, centre=None):
    centre = (np.array(shape) - 1) / 2 if centre is None else centre
    parts = zip(np.indices(shape), centre, widths, strict=True)
    psf = np.exp(-sum((x - c) ** 2 / (2 * w**2) for x, c, w in parts))
    return psf / psf.sum()


def prepared(psf, counts=None, config="default", **settings):
    counts = np.zeros((64, 64)) if counts is None else counts
    source = Stack.of_array(counts, config, settings).with_psf(psf)
    return np.squeeze(source.psfs.kernels), " ".join(
        [*source.psfs.descriptions, *map(str, source.notes)]
    )


def assert_gaussian(kernel, widths, tolerance):
    assert kernel.sum() == pytest.approx(1) and kernel.min() >= 0
    assert np.abs(kernel - gaussian(kernel.shape, widths)).sum() < tolerance


def sized(data, axes, **sizes):
    return pa.Image(data, axes, {"pixel_sizes": {a: Step(s, "µm") for a, s in sizes.items()}})


def test_a_clean_psf_is_used_as_it_is_wings_and_all():
    y, x = np.mgrid[-10:11, -10:11]
    for psf in ((1 + (y * y + x * x) / 4) ** -1.2, np.ones((5, 5)), np.ones((1, 9)), np.eye(7)):
        kernel, text = prepared(7 * psf)
        np.testing.assert_allclose(kernel, np.squeeze(psf) / psf.sum(), atol=1e-15)
        assert "divided by its sum" in text and "offset" not in text


@given(st.integers(28, 41), st.integers(28, 41), st.floats(-4, 4), st.floats(-4, 4))
def test_any_size_and_place_is_centred(height, width, down, right):
    centre = (height / 2 + down, width / 2 + right)
    kernel, _ = prepared(gaussian((height, width), (2, 1.6), centre))
    assert kernel.shape[0] % 2 == kernel.shape[1] % 2 == 1
    for places, length in zip(np.indices(kernel.shape), kernel.shape, strict=True):
        assert abs((kernel * places).sum() - length // 2) < 0.8


def test_an_even_psf_is_centred_between_its_pixels():
    assert_gaussian(prepared(gaussian((24, 24), (2, 2)))[0], (2, 2), 0.01)


@pytest.mark.parametrize("shape", [(41, 48), (25, 40, 40)])
def test_a_bead_on_a_camera_loses_its_offset_noise_and_nans(shape):
    random, widths = np.random.default_rng(0), (2.5, 1.8, 1.8)[-len(shape) :]
    clean = gaussian(shape, widths, np.array(shape) // 2 + 2)
    bead = random.poisson(3000 * clean / clean.max()) + random.normal(100, 3, shape)
    bead[random.random(shape) < 0.01] = np.nan
    kernel, text = prepared(bead, np.zeros((30, 64, 64)[-len(shape) :]))
    assert_gaussian(kernel, widths, 0.1)
    assert all(word in text for word in ("NaNs", "offset of", "moved by"))


def test_another_voxel_size_is_resampled():
    bead = sized(gaussian((41, 61, 61), (6, 6, 6)), "ZYX", Z=0.1, Y=0.02, X=0.02)
    kernel, text = prepared(bead, sized(np.zeros((20, 64, 64)), "ZYX", Z=0.3, Y=0.05, X=0.08))
    # A pixel gathers the light on its area, which adds 1/12 to the variance.
    assert_gaussian(kernel, np.sqrt(np.array([2, 2.4, 1.5]) ** 2 + 1 / 12), 0.02)
    assert "resampled" in text


def test_widths_in_pixels_and_in_units():
    sigma = 1 / np.sqrt(8 * np.log(2))
    assert_gaussian(prepared(3)[0], (3 * sigma,) * 2, 1e-5)
    stack = sized(np.zeros((20, 64, 64)), "ZYX", Z=0.2, Y=0.05, X=0.1)
    assert_gaussian(prepared("0.6um,250nm,2", stack)[0], np.array([3, 5, 2]) * sigma, 1e-5)


def test_each_channel_gets_its_own():
    kernels, text = prepared(
        [gaussian((9, 9), (1, 1)), gaussian((21, 21), (2, 2))], np.zeros((5, 2, 64, 64))
    )
    assert_gaussian(kernels[0], (1, 1), 1e-4)
    assert_gaussian(kernels[1], (2, 2), 1e-4)
    assert "channel 1" in text


def test_low_apertures_give_airys_disc_and_its_axial_sinc():
    optics = {"na": 0.2, "wavelength": 500, "immersion": "water", "pixel_size": [4, 0.2, 0.2]}
    kernel = prepared(optics, np.zeros((9, 40, 40)))[0]
    z, y, x = np.array(kernel.shape) // 2
    v = 2 * np.pi * 0.2 / 0.5 * 0.2 * np.arange(1, 20)
    airy = (2 * special.j1(v) / v) ** 2
    np.testing.assert_allclose(kernel[z, y, x + 1 : x + 20] / kernel[z, y, x], airy, atol=0.015)
    axial = np.sinc(4 * np.arange(9) * 0.2**2 / (2 * 1.333 * 0.5)) ** 2
    np.testing.assert_allclose(kernel[z:, y, x] / kernel[z, y, x], axial, atol=0.015)


def test_a_closed_pinhole_squares_the_psf_and_a_confocal_one_sections():
    optics = {"na": 1.2, "wavelength": 520, "immersion": 1.333, "pixel_size": [0.2, 0.02, 0.02]}
    stack = np.zeros((5, 16, 16))
    wide = prepared(optics, stack)[0]
    closed = prepared(
        optics | {"microscope": "confocal", "pinhole": 0.05, "excitation": 520}, stack
    )[0]
    np.testing.assert_allclose(closed / closed.max(), (wide / wide.max()) ** 2, atol=0.02)
    assert closed[0].sum() < 0.1 * closed[4].sum()


def test_the_files_optics_are_the_defaults(tmp_path):
    xml = """<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
    <Instrument ID="Instrument:0">
    <Objective ID="Objective:0" LensNA="1.3" Immersion="Oil"/></Instrument>
    <Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint8" SizeX="32"
    SizeY="32" SizeC="2" SizeZ="1" SizeT="1" PhysicalSizeX="0.08" PhysicalSizeY="0.08">
    <Channel ID="Channel:0" AcquisitionMode="WideField" EmissionWavelength="450"/>
    <Channel ID="Channel:1" AcquisitionMode="WideField" EmissionWavelength="0.67"
    EmissionWavelengthUnit="&#181;m"/><TiffData/></Pixels></Image></OME>"""
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, np.zeros((2, 32, 32), "u1"), description=xml, metadata=None)
    kernels, text = prepared("auto", pa.read_image(path))
    assert "widefield, NA 1.3, immersion 1.515, 450 nm" in text and "670 nm" in text
    assert kernels[0].max() > 1.5 * kernels[1].max()
    assert "NA 1.1," in prepared({"na": 1.1}, pa.read_image(path))[1]


@pytest.mark.parametrize(
    ("psf", "words"),
    [
        (np.zeros((9, 9)), "no positive value"),
        (np.full((9, 9), np.nan), "every value"),
        (np.array([[0, -1, 0], [-1, 3, -1], [0, -1, 0]]), "not a filter"),
        (np.array([[1, np.inf]]), "infinite"),
        (np.random.default_rng(0).normal(100, 5, (31, 31)), "no peak"),
        (gaussian((301, 301), (50, 50)), "wider than the image"),
        (gaussian((5, 9, 9), (1, 1, 1)), "no depth"),
        (np.ones((2, 2, 3, 5, 5)), "must be"),
        ([np.ones((3, 3))] * 2, "2 channels"),
        (-2, "positive"),
        ("250nm", "pixel size"),
        ("widefield", "psf.pixel_size"),
        ({"na": 1.4, "pixel_size": 0.1}, "psf.wavelength, psf.immersion"),
        ({"na": 1.4, "pixel_size": 0.1, "wavelength": 500, "immersion": "water"}, "refractive"),
        ({"wavelength": 0.52}, "in nm"),
        ({"fwhm": 2, "na": 1}, "not two"),
        ("absent.tif", "absent.tif"),
        (None, "needs a PSF"),
    ],
)
def test_a_psf_that_makes_no_sense_says_why(psf, words):
    with pytest.raises((pa.InputError, pa.ConfigError), match=words):
        pa.deconvolve(np.zeros((64, 64)), psf)
