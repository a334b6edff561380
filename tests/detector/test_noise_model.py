"""Telling a camera's units from counts, and measuring its gain."""

import pickle
from itertools import product

import numpy as np
import pytest
import torch
from scipy.ndimage import convolve1d, gaussian_filter

import poisson_alm as pa
from poisson_alm import samples
from poisson_alm.detector import Detector
from poisson_alm.detector.maps import Maps

CELLS = samples.cells(192)
RAMP = np.tile(np.linspace(0.1, 1, 192), (192, 1))
AUTO = {"detector": {"gain": "auto"}}


def camera(truth, gain, offset=100, read_noise=2.0, seed=0):
    random = np.random.default_rng(seed)
    values = gain * random.poisson(truth) + offset + random.normal(0, read_noise, truth.shape)
    return values.round().astype("u2")


def grain(width, contrast=0.2):
    field = gaussian_filter(np.random.default_rng(1).normal(size=RAMP.shape), width)
    return np.exp(contrast * field / field.std())


def star_field(stars, width):
    random, points = np.random.default_rng(2), np.zeros(RAMP.shape)
    np.add.at(points, tuple(random.integers(192, size=(2, stars))), 1 + random.pareto(1.2, stars))
    return gaussian_filter(points, width) + 0.02


def detector_of(read, shape, config, axes):
    return Detector(config.detector, Maps.load(shape, config, {}, lambda m: m)).surveyed(
        read, axes, None, lambda index, axes: ""
    )


def readings(values, config="default", axes=None):
    detector = detector_of(values.__getitem__, values.shape, pa.load_config(config), axes)
    return [detector.read(at, values[at], torch.float32) for at in np.ndindex(values.shape[:-2])]


def gains(values, config="default", axes=None):
    return [reading.storage.gain for reading in readings(values, config, axes)]


@pytest.mark.parametrize(("gain", "offset"), [(0.3, 0), (2.2, 100), (5, 0), (20, 100), (300, 500)])
def test_a_cameras_units_get_their_gain_and_no_note(gain, offset):
    (reading,) = readings(camera(150 * CELLS, gain, offset, read_noise=2.0 * bool(offset)))
    assert reading.storage.gain == pytest.approx(gain, rel=0.12)
    assert "gain" in reading.model.estimated and not list(reading.notes)


def test_the_variance_is_right_however_offset_and_read_noise_share_it():
    (reading,) = readings(camera(20 + 200 * RAMP, 10, offset=0, read_noise=30))
    levels = np.array([400, 2200])
    assert reading.model.camera.variance(levels) == pytest.approx(10 * levels + 900, rel=0.08)
    assert reading.storage.offset < 400


def test_a_gain_of_one_turns_the_estimate_off_and_is_checked():
    (reading,) = readings(camera(50 * CELLS, 5), {"detector": {"gain": 1}})
    assert (reading.storage.gain, reading.storage.offset, reading.model.check) == (1, 0, "failed")


@pytest.mark.parametrize("peak", [0.05, 2, 255, 5000])
def test_counts_stay_counts(peak):
    plain = [CELLS, np.ones_like(RAMP), star_field(150, 0.5), star_field(2000, 1.5)]
    grainy = [base * grain(width) for base in (1, RAMP, 1 + RAMP) for width in (0.5, 0.8, 1.5)]
    grainy += [RAMP * grain(0)]  # on an even ground, white grain is what a camera's noise is
    for number, truth in enumerate([*plain, *grainy, star_field(5000, 0.5)]):
        (reading,) = readings(np.random.default_rng(number).poisson(peak * truth))
        assert (reading.storage.gain, reading.storage.offset, reading.read_noise) == (1, 0, 0)
        assert number >= len(plain) or not (any(reading.notes) or reading.model.estimated)


def test_the_thin_lines_of_a_small_image_are_hardly_ever_taken_for_noise():
    cases = product((32, 48, 64, 96), range(8), (15, 50, 150, 1000))
    drawn = (np.random.default_rng(s).poisson(peak * samples.cells(n, s)) for n, s, peak in cases)
    assert sum(bool(readings(counts)[0].model.estimated) for counts in drawn) <= 1


def test_a_still_grain_does_not_count_in_a_movie():
    truth = np.broadcast_to(200 * RAMP * grain(0), (6, 192, 192))
    counts = readings(np.random.default_rng(0).poisson(truth), axes="T")
    assert all(reading.storage.gain == 1 and not any(reading.notes) for reading in counts)
    assert gains(camera(truth, 4), axes="T")[0] == pytest.approx(4, rel=0.05)


def fine_volumes():
    z, y, x = np.indices((12, 96, 96)) / 1.9
    field = gaussian_filter(np.random.default_rng(4).normal(size=z.shape), 0.6)
    field /= field.std()
    diamond = np.cos(x) * np.cos(y) * np.cos(z) - np.sin(x) * np.sin(y) * np.sin(z)
    return [0.1 + np.exp(-((diamond / 0.3) ** 2)), 0.2 + (field > 0), np.exp(0.4 * field) / 4]


@pytest.mark.parametrize("peak", [20, 1000])
def test_fine_detail_that_changes_with_depth_is_no_noise(peak):
    for truth in fine_volumes():
        counts = np.random.default_rng(0).poisson(peak * truth)
        assert gains(counts, axes="Z") == [1] * 12
        assert gains(counts[3]) == [1]


def test_a_camera_is_found_although_some_detail_changes_with_depth():
    truth = (2 + 100 * RAMP[::2, ::2] ** 2) * (1 + 0.3 * fine_volumes()[1])
    assert gains(camera(truth, 4), axes="Z")[0] > 3.5


@pytest.mark.parametrize("shared", [0.08, 0.16])
def test_correlated_noise_gets_the_gain_that_large_regions_show(shared):
    kernel = np.array([shared, 1 - 2 * shared, shared])
    values = camera(60 * CELLS, 8, read_noise=0).astype(float)
    values = convolve1d(convolve1d(values, kernel, axis=0), kernel, axis=1)
    (reading,) = readings(values)
    assert reading.storage.gain == pytest.approx(8, rel=0.15)
    assert reading.model.fit.pixel_share == pytest.approx((kernel @ kernel) ** 2, rel=0.2)


def test_sparse_photons_through_a_multiplier_are_a_cameras():
    random = np.random.default_rng(0)
    photons = random.poisson(np.broadcast_to(0.3 + 3 * RAMP**4, (6, 192, 192)))
    values = random.gamma(photons, 10).round().astype("u2")
    assert gains(values, axes="Z")[0] == pytest.approx(20, rel=0.15)  # the multiplier doubles it


@pytest.mark.parametrize("axes", [None, "TC"])
def test_each_channel_of_a_fading_movie_has_one_gain(axes):
    truth = 80 * CELLS * np.linspace(1, 0.6, 10)[:, None, None]
    movie = np.stack([camera(truth, 3), camera(truth, 12, seed=1)], axis=1)
    found = np.reshape(gains(movie, axes=axes), (10, 2))
    assert (found == found[0]).all() and found[0] == pytest.approx([3, 12], rel=0.06)


def test_unrelated_images_share_a_gain_only_in_a_file_and_with_one_noise():
    same = np.stack([camera(80 * CELLS, 4), camera(80 * RAMP, 4)])
    assert gains(same) == [gains(plane)[0] for plane in same]
    assert len(set(gains(same, axes="Z"))) == 1
    differing = np.stack([camera(200 * RAMP, 3), camera(50 * RAMP, 12)])
    assert gains(differing, axes="Z") == pytest.approx([3, 12], rel=0.1)


def test_a_long_stack_is_sampled_and_its_detector_travels():
    frames, opened = camera(np.broadcast_to(80 * CELLS, (4, 192, 192)), 5), []

    def read(index):
        opened.append(index)
        return frames[index[0] % 4]

    detector = detector_of(read, (100_000, 192, 192), pa.load_config(), "T")
    assert len(opened) <= 16
    copy = pickle.loads(pickle.dumps(detector))
    there, here = (d.read((99_999,), frames[3], torch.float32) for d in (copy, detector))
    assert there.storage == here.storage and here.storage.gain == pytest.approx(5, rel=0.06)


def test_blank_and_missing_planes_do_not_spoil_a_stack():
    stack = camera(np.broadcast_to(80 * CELLS, (10, 192, 192)), 5).astype("f4")
    stack[0], stack[1] = 0, np.nan
    assert gains(stack, AUTO, "T") == [pytest.approx(5, rel=0.06)] * 10


def test_a_given_offset_map_is_not_taken_for_noise():
    dark = np.random.default_rng(3).normal(100, 15, CELLS.shape)
    values = camera(40 * CELLS, 3, offset=20) + dark - 20
    config = {"detector": {"gain": "auto", "offset": dark}}
    assert gains(values, config) == [pytest.approx(3, rel=0.1)]


@pytest.mark.parametrize("given", [{"offset": 100}, {"read_noise": 6}, {"gain": 4}])
def test_what_is_given_is_kept_and_the_rest_estimated(given):
    (reading,) = readings(camera(60 * CELLS, 4, read_noise=6), {"detector": given})
    assert given.items() <= reading.camera.items()
    for level in (140, 300):
        variance = reading.model.camera.variance(level)
        assert variance == pytest.approx(4 * (level - 100) + 36, rel=0.12)


@pytest.mark.parametrize(("scale", "shift"), [(1 / 4095, 0), (1e-9, 0), (100, -2e4)])
def test_the_estimate_follows_the_units(scale, shift):
    values = camera(60 * CELLS, 4) + np.random.default_rng(0).uniform(-0.5, 0.5, CELLS.shape)
    assert gains(scale * values + shift)[0] == pytest.approx(4 * scale, rel=0.06)


def test_the_pattern_of_an_exposure_is_not_taken_for_noise():
    flat = np.random.default_rng(3).uniform(0.6, 1.4, CELLS.shape)
    values = camera(flat * (10 + 100 * CELLS), 3)
    assert pa.denoise(values, exposure=flat).gain == pytest.approx(3, rel=0.12)


def test_a_photomultiplier_behind_a_compressing_amplifier_is_no_counter():
    random = np.random.default_rng(0)
    pulses = random.gamma(3 * random.poisson(np.broadcast_to(1 + CELLS, (6, 192, 192))), 1 / 3)
    values = (3600 * np.tanh(pulses / 2.5) + random.normal(90, 20, pulses.shape)).round()
    plain = np.var(values, axis=0, ddof=1).mean() / (values.mean() - 90)
    reading = readings(values, axes="T")[0]
    variance = reading.model.camera.variance(values.mean()) / (values.mean() - 90)
    assert variance == pytest.approx(plain, rel=0.3)
    assert readings(values, {"detector": {"gain": 1}}, "T")[0].model.check == "failed"


@pytest.mark.filterwarnings("ignore:the values are a camera's")
def test_rare_hits_that_fire_two_pixels_draw_no_spots():
    random = np.random.default_rng(0)
    for _ in range(3):
        hits = random.poisson(0.003, (4, 128, 128))
        frames = hits + np.roll(hits * (random.random(hits.shape) < 0.3), 1, axis=-1)
        assert pa.denoise(frames, along=0).image.max() < 10 * frames.mean()


@pytest.mark.parametrize("seed", range(3))
def test_a_dim_emccd_whose_variance_equals_its_mean_is_a_camera(seed):
    random = np.random.default_rng(seed)
    values = random.normal(35 * random.gamma(random.poisson(0.16, (96, 96))) + 450, 8).round()
    assert values.var() == pytest.approx(values.mean(), rel=0.15)
    assert gains(values) == [pytest.approx(70, rel=0.35)]


def test_values_that_were_stretched_to_their_range_do_not_get_an_offset_of_zero():
    values = camera(0.3 + 4 * CELLS, 3, read_noise=4).astype(float)
    low, span = values.min(), np.ptp(values)
    (reading,) = readings((values - low) / span)
    assert low + span * reading.storage.offset == pytest.approx(100, abs=4)
