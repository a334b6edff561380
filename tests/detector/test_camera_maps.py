"""A camera's settings for each pixel, and how they meet the other maps."""

import dask.array as da
import numpy as np
import pytest
import reference
import torch

import poisson_alm as pa

SMALL = {"base": "smooth", "constraints": {"scales": "1-4"}}
PIXELS = {"objective": {"kind": "l2"}, "constraints": {"scales": 1}}
TRUTH = reference.scene((20, 24), 30)
RAMP = np.tile(np.linspace(1, 80, 64), (64, 1))
RANDOM = np.random.default_rng(0)
GAIN, OFFSET, NOISE = (RANDOM.uniform(*ends, TRUTH.shape) for ends in ((2, 3), (80, 120), (1, 4)))
VALUES = GAIN * reference.draw(TRUTH) + OFFSET + RANDOM.normal(0, NOISE)
CAMERA = {"gain": GAIN, "offset": OFFSET, "read_noise": NOISE}


def test_maps_act_as_if_applied_by_hand_from_arrays_and_files(tmp_path):
    result = pa.denoise(VALUES, {**SMALL, "detector": CAMERA})
    photons = (VALUES - OFFSET) / GAIN
    by_hand = pa.denoise(photons, {**SMALL, "detector": {"read_noise": NOISE / GAIN}})
    np.testing.assert_allclose((result.image - OFFSET) / GAIN, by_hand.image, atol=0.02)
    assert result.converged and result.gain == pytest.approx(GAIN.mean())
    for name, values in CAMERA.items():
        np.save(tmp_path / f"{name}.npy", values)
    files = {name: tmp_path / f"{name}.npy" for name in CAMERA}
    assert (pa.denoise(VALUES, {**SMALL, "detector": files}).image == result.image).all()


def test_maps_serve_audit_and_repair():
    config, truth = {**SMALL, "detector": CAMERA}, GAIN * TRUTH + OFFSET
    assert pa.audit(VALUES, truth, config).passed
    wrong = truth + 60 * (np.arange(24) == 5)
    assert not pa.audit(VALUES, wrong, config).passed
    assert pa.audit(VALUES, pa.repair(VALUES, wrong, config).image, config).passed


def test_the_module_takes_maps_in_its_config_and_its_call():
    batch = torch.tensor(np.stack([VALUES, VALUES])[:, None])
    expected = pa.PoissonDenoiser({**SMALL, "detector": CAMERA})(batch)
    denoiser = pa.PoissonDenoiser({**SMALL, "detector": {"offset": OFFSET}})
    for_each = torch.tensor(GAIN).expand_as(batch)
    assert torch.equal(denoiser(batch, torch.tensor(NOISE), for_each), expected)


@pytest.mark.parametrize("name", ["exposure", "background", "gain", "read_noise"])
def test_a_map_may_hold_anything_only_where_pixels_are_missing(name):
    def run(**missing):
        if name in CAMERA:
            return pa.denoise(counts, {**PIXELS, "detector": {name: values}}, **missing)
        return pa.denoise(counts, PIXELS, **{name: values}, **missing)

    counts, values = reference.draw(TRUTH), np.full(TRUTH.shape, 0.5)
    values[0, :2] = -2e-6, np.nan
    assert np.argwhere(np.isnan(run(mask=values < 0).image)).tolist() == [[0, 0], [0, 1]]
    with pytest.raises(pa.InputError, match=f"{name} holds .*negative.* at 1 pixels"):
        run()


def test_a_background_outside_the_exposure_is_accepted():
    exposure, background = np.ones(TRUTH.shape), np.full(TRUTH.shape, 0.01)
    exposure[0, 0], background[0, 0] = 0, -2e-6
    result = pa.denoise(reference.draw(TRUTH), PIXELS, exposure=exposure, background=background)
    assert np.isnan(result.image).sum() == 1 and result.converged


def test_an_estimated_offset_is_added_to_a_flat_field_and_never_to_a_flux():
    values = 4.0 * reference.draw(RAMP) + 100
    config = {**PIXELS, "detector": {"gain": "auto"}}
    plain, flat, flux = (pa.denoise(values, config, exposure=e) for e in (None, 1.0, 5e4))
    np.testing.assert_allclose(flat.image, plain.image, rtol=1e-3)
    assert flux.offset == 0 and flux.image.min() >= 0
    assert 5e4 * flux.image.mean() == pytest.approx(plain.image.mean() - plain.offset, rel=0.02)


def test_a_given_offset_that_would_swamp_a_flux_is_an_error():
    config = {**PIXELS, "detector": {"gain": 2.5, "offset": 100}}
    values = (2.5 * reference.draw(TRUTH) + 100).astype("f4")
    assert pa.denoise(values, config, exposure=1.1).violated == 0
    with pytest.raises(pa.InputError, match="detector.offset would swamp"):
        pa.denoise(values, config, exposure=1e7)


@pytest.mark.parametrize("chunks", [(1, 1), (3, 2)])
def test_chunks_share_their_channels_gain_and_keep_their_own_maps(chunks):
    truth = np.broadcast_to(RAMP, (4, 2, 64, 64))
    dark = np.arange(100.0, 108).reshape(4, 2, 1, 1)
    values = reference.draw(truth) * np.array([3, 9])[:, None, None] + dark
    config, mask = {**PIXELS, "detector": {"gain": "auto", "offset": dark}}, np.eye(64)
    whole = pa.denoise(values, config, mask=mask)
    assert len(set(whole.gain.ravel())) == 2
    lazy = pa.denoise_lazy(da.from_array(values, (*chunks, 64, 64)), config, mask=mask)
    np.testing.assert_array_equal(lazy.compute(), whole.image)


def test_the_non_local_estimate_allows_for_read_noise():
    truth = reference.scene((48, 48), 3)
    values = reference.draw(truth) + np.random.default_rng(1).normal(0, 3, truth.shape)
    config = {"objective": {"kind": "nonlocal"}, "detector": {"read_noise": 3}}
    image = pa.denoise(values, config).image
    assert np.std(image - truth) < 0.15 * np.std(values - truth)
    assert image.mean() == pytest.approx(values.mean(), rel=0.02)
