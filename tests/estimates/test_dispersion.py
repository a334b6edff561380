"""Counts with less noise than Poisson's. Binomial ones have a variance of 1 - p times the mean."""

import numpy as np
import pytest
import torch

import poisson_alm as pa
from poisson_alm import samples
from poisson_alm.estimates.learned.dispersion import dispersion
from poisson_alm.estimates.stages import switched_off
from poisson_alm.multiscale import Observation


def measured(counts, **maps):
    return dispersion([Observation(torch.tensor(counts * 1.0), **maps)])


def test_it_finds_a_binomial_variance_and_errs_upwards():
    counts = np.random.default_rng(0).binomial(200, 0.15, (256, 256))
    assert 0.85 < measured(counts) < 0.9


@pytest.mark.parametrize("mean", [0.01, 1, 100])
def test_poisson_counts_are_left_alone(mean):
    draws = np.random.default_rng(1).poisson(mean, (200, 40, 40))
    assert np.mean([measured(counts) < 1 for counts in draws]) < 0.05


def test_a_cameras_values_and_blank_planes_are_left_alone():
    counts = np.random.default_rng(0).binomial(200, 0.15, (64, 64))
    assert measured(counts + 0.5) == measured(0 * counts) == measured(counts[:2]) == 1
    assert measured(counts, read_variance=torch.ones(64, 64)) == 1


def test_it_improves_the_picture_of_such_counts():
    y, x = np.indices((160, 160))
    truth = 50 + 20 * samples.cells(160) + 2 * np.sin(np.hypot(y, x) * 1.2) * (x > 40)
    counts = np.random.default_rng(0).binomial(300, truth / 300)

    def error():
        return np.mean((pa.denoise(counts, {"detector": {"gain": 1}}).image - truth) ** 2)

    rescaled = error()
    with switched_off("dead time"):
        assert rescaled < 0.98 * error()
