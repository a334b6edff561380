"""What arrives among the values besides light: gaps, masks, saturation and mosaics."""

import numpy as np
import pytest
import reference
import torch
from astropy.nddata import CCDData
from astropy.utils.masked import Masked

import poisson_alm as pa
from poisson_alm import samples
from poisson_alm.detector.raster import is_mosaic

PIXELS = {"objective": {"kind": "l2"}, "constraints": {"scales": 1}}
COUNTS = reference.draw(reference.scene((20, 24), 30))


@pytest.mark.parametrize(
    ("dtype", "mark"),
    [("i4", -1), ("i2", -2), ("f4", -1), ("u4", 2**32 - 1), (">i4", 2**31 - 1), ("f8", 2**32 - 1)],
)
def test_detector_gaps_are_missing_whatever_their_share(dtype, mark):
    gaps = np.broadcast_to(np.arange(24) % 12 < 5, COUNTS.shape)
    with pytest.warns(pa.PoissonWarning, match=f"hold {mark}, .* missing") as heard:
        image = pa.denoise(np.where(gaps, mark, COUNTS).astype(dtype), PIXELS).image
    assert len(heard) == 1
    np.testing.assert_array_equal(image, pa.denoise(COUNTS.astype(dtype), PIXELS, mask=gaps).image)


def test_declared_read_noise_has_no_gaps():
    values = COUNTS.copy()
    values[0, :3] = -1
    assert np.isfinite(pa.denoise(values, {**PIXELS, "detector": {"read_noise": 1}}).image).all()


@pytest.mark.parametrize("top", [4094, 4095, 65535])
def test_a_pile_up_at_full_scale_is_saturation_and_one_pixel_is_not(top):
    counts = reference.draw(reference.scene((20, 24), 1.3 * top)).clip(max=top).astype("u2")
    with pytest.warns(pa.PoissonWarning, match=f"hold {top}, .* saturated"):
        pa.denoise(counts, PIXELS)
    assert not pa.denoise(counts, PIXELS, mask=counts == top).notes
    assert not pa.denoise(np.where(np.eye(20, 24, 23), top, COUNTS), PIXELS).notes


@pytest.mark.parametrize(
    "wrap",
    [
        lambda values, mask: CCDData(values, unit="ct", mask=mask),
        Masked,
        lambda values, mask: [np.ma.masked_array(values, mask), np.ma.masked_array(values, mask)],
        lambda values, mask: [[CCDData(values, unit="ct", mask=mask)]],
    ],
)
def test_a_mask_inside_an_array_is_kept(wrap):
    mask = np.eye(20, 24, dtype=bool)
    image = pa.denoise(wrap(np.where(mask, 900, COUNTS), mask), PIXELS).image
    expected = pa.denoise(COUNTS, PIXELS, mask=mask).image
    np.testing.assert_array_equal(image, np.broadcast_to(expected, image.shape))


@pytest.mark.parametrize("cell", [[[0.5, 1], [1, 0.3]], [[1, 0.6], [0.7, 1]]])
def test_a_colour_mosaic_is_named_and_stripes_are_not(cell):
    truth = 30 * samples.cells(64)
    with pytest.warns(pa.PoissonWarning, match="colour mosaic") as heard:
        result = pa.denoise(reference.draw(truth * np.tile(cell, (32, 32))), PIXELS)
    assert len(heard) == 1 and result.gain == 1
    dim = 6 * samples.cells(128)
    image = pa.denoise(reference.draw(dim * np.tile(cell, (64, 64)))).image
    levels = image.reshape(64, 2, 64, 2).mean(axis=(0, 2)) / dim.mean()
    np.testing.assert_allclose(levels, cell, rtol=0.12)
    assert not pa.denoise(reference.draw(truth * np.tile([1, 0.6], 32)), PIXELS).notes


@pytest.mark.parametrize("seed", range(4))
def test_a_scene_that_repeats_is_no_mosaic_until_a_filter_lies_on_it(seed):
    scene = np.tile(np.random.default_rng(seed).uniform(0, 255, (64, 64)), (16, 16))
    assert not is_mosaic(reference.draw(scene))
    assert is_mosaic(reference.draw(scene * np.tile([[0.5, 1], [1, 0.3]], (512, 512))) + 2000)


def test_a_pattern_too_slight_to_matter_is_no_mosaic():
    ramp = np.linspace(0, 1e5, 128) * np.ones((128, 1))
    assert not is_mosaic(reference.draw(ramp * np.tile([[0.99, 1], [1, 0.98]], (64, 64))))


def test_a_spectrum_is_one_row_in_its_own_shape():
    truth = 3 + 60 * np.exp(-((np.arange(64) - 20) ** 2) / 50)
    counts, exposure = reference.draw(truth), np.linspace(0.9, 1.1, 64)
    result = pa.denoise(counts, exposure=exposure)
    assert result.image.shape == (64,) and result.converged is True
    assert (result.image == pa.denoise(counts[None], exposure=exposure).image[0]).all()
    assert pa.audit(counts, result.image, exposure=exposure).passed
    report = pa.audit(counts, truth[::-1])
    assert not report.passed and report.map.shape == (64,)
    for candidate in (truth[::-1], torch.nn.AvgPool2d((1, 15), 1, (0, 7))):
        assert pa.audit(counts, pa.repair(counts, candidate).image).passed
