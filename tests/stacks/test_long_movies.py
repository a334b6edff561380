"""The low-rank estimate: what it gains, what it keeps, and that nothing changes its result."""

from functools import cache

import dask.array as da
import numpy as np
import pytest
import torch
from commands import run
from movie_cases import kept, neurons, particles
from reference import psnr
from scipy import ndimage

import poisson_alm as pa
from poisson_alm import samples
from poisson_alm.estimates.learned.signal import Signal
from poisson_alm.estimates.movies import window
from poisson_alm.estimates.movies.mixture import network_boxes
from poisson_alm.estimates.movies.registration import Canvas, rigid_shifts
from poisson_alm.estimates.stages import switched_off
from poisson_alm.pipeline import long_movies

MOVIE = neurons(200, 40)
TRUTH = 2 * MOVIE.truth
COUNTS = np.random.default_rng(0).poisson(TRUTH)


def linked(values, preset="fast", **settings):
    return pa.denoise(values, preset, along=0, **settings)


@cache
def network_alone():
    with switched_off("low rank"):
        return linked(COUNTS).image


@pytest.mark.parametrize("preset", ["fast", "default"])
def test_it_gains_on_the_network_keeps_events_and_knows_its_error(preset):
    result = linked(COUNTS, preset, error=True)
    assert result.certified.all()
    assert psnr(result.image, TRUTH) > psnr(network_alone(), TRUTH) + 3
    assert kept(result.image, TRUTH, MOVIE)[1] > kept(network_alone(), TRUTH, MOVIE)[1] + 0.05
    assert 0.82 < np.mean(np.abs(result.image - TRUTH) < 1.645 * result.error) < 0.98


def test_sixteen_drifting_frames_gain_already():
    scene = 10 * samples.cells(64)
    truth = np.stack([ndimage.shift(scene, (0.3 * t, 0.2 * t), mode="reflect") for t in range(16)])
    counts = np.random.default_rng(0).poisson(truth.clip(0))
    with switched_off("low rank"):
        alone = linked(counts, "default").image
    assert psnr(linked(counts, "default").image, truth) > psnr(alone, truth) + 0.5


def test_a_camera_with_a_flat_field_and_missing_pixels_gains_too():
    random = np.random.default_rng(1)
    flat = random.uniform(0.7, 1.3, TRUTH.shape[1:])
    values = random.normal(4 * random.poisson(flat * TRUTH) + 100, 2)
    values[random.random(values.shape) < 0.03] = values[50] = np.nan
    image = linked(values, gain=4, offset=100, read_noise=2, exposure=flat).image
    seen = np.isfinite(values)
    assert (np.isfinite(image) == seen).all()
    assert psnr((image[seen] - 100) / 4, TRUTH[seen]) > psnr(network_alone(), TRUTH) + 2


def test_a_spot_that_shows_once_survives_the_fast_preset():
    y, x = np.indices(TRUTH.shape[1:])
    spot, counts = 16 * np.exp(-((y - 20) ** 2 + (x - 14) ** 2) / 4.5), COUNTS.copy()
    counts[90] += np.random.default_rng(2).poisson(spot)
    change = linked(counts).image - TRUTH
    assert (change[90] * spot).sum() / (spot**2).sum() > 0.6


@pytest.mark.parametrize("kind", ["particles", "a cut"])
def test_what_has_no_low_rank_loses_nothing(kind):
    truth = particles(64, 40).truth
    if kind == "a cut":
        truth = np.concatenate([TRUTH[:32], 3 * TRUTH[32:64, ::-1, ::-1]])
    counts = np.random.default_rng(3).poisson(truth)
    with switched_off("low rank"):
        plain = psnr(linked(counts).image, truth)
    assert psnr(linked(counts).image, truth) > plain - 0.1


@pytest.mark.parametrize("motion", [0, 0.7, 5])
def test_registration_finds_the_shifts(motion):
    random = np.random.default_rng(4)
    scene, shifts = 3 * neurons(8, 112).truth[0], motion * random.normal(size=(80, 2)).clip(-3, 3)
    frames = np.stack([ndimage.shift(scene, shift)[24:-24, 24:-24] for shift in shifts]).clip(0)
    photons = torch.tensor(random.poisson(frames)).float()
    error = rigid_shifts(photons, torch.ones_like(photons), 0.0).numpy() - shifts
    assert np.abs(error - np.median(error, axis=0)).max() < (0.4 if motion else 1e-9)


def test_a_canvas_gives_each_frame_back():
    frames = torch.tensor(ndimage.gaussian_filter(samples.cells(32), 1.5)).float().expand(5, -1, -1)
    canvas = Canvas(4 * torch.randn(5, 2, generator=torch.Generator().manual_seed(0)), (32, 32))
    assert (canvas.as_seen(canvas.steadied(frames)) - frames)[:, 2:-2, 2:-2].abs().max() < 0.02


def test_windows_and_tiles_leave_no_seam_and_dask_agrees(monkeypatch):
    monkeypatch.setattr(long_movies, "_LONGEST", 120)
    monkeypatch.setattr(window, "_TILE", 32)
    monkeypatch.setattr(window, "_VOXELS", 300_000)
    image = linked(COUNTS).image
    errors = (image - TRUTH) ** 2
    assert errors.mean() < 0.65 * ((network_alone() - TRUTH) ** 2).mean()
    assert errors[90:110].mean() < 1.5 * errors.mean()
    lazy = pa.denoise_lazy(da.from_array(COUNTS, chunks=(50, 40, 40)), "fast", along=0)
    np.testing.assert_array_equal(lazy.compute(), image)


def test_the_command_with_two_workers_gives_the_same_pixels(tmp_path):
    pa.write_image(tmp_path / "in.tif", COUNTS[:60], like=pa.Image(COUNTS[:60], "TYX"))
    arguments = (tmp_path / "in.tif", tmp_path / "out.tif", "--preset", "fast", "--workers", 2)
    assert run("denoise", *arguments).exit_code == 0
    np.testing.assert_array_equal(pa.read_image(arguments[1]).data, linked(COUNTS[:60]).image)


@pytest.mark.parametrize("level", [0, 1e-4, 1e7])
def test_an_even_movie_stays_even_at_any_level(level):
    counts = np.random.default_rng(5).poisson(level, (40, 16, 13))
    result = linked(counts, gain=1)
    assert result.certified.all() and np.abs(result.image - level).max() < 1e-3 + level**0.5


def test_the_network_is_asked_only_around_what_the_low_rank_estimate_lacks():
    low = torch.full((1, 24, 100, 120), 2.0)
    photons = torch.poisson(low, torch.Generator().manual_seed(0))
    signal, nowhere = Signal(photons, torch.ones_like(low), torch.zeros_like(low)), low < 0
    assert network_boxes(signal, low, nowhere) == []
    photons[0, 8, 95:98, 50:53] += 8
    [box], inside = network_boxes(signal, low, nowhere), torch.zeros_like(low[0])
    inside[box] = 1
    assert inside[6:11, 85:, 40:63].all() and inside.mean() < 0.1
    assert network_boxes(signal, low, ~nowhere) is None
