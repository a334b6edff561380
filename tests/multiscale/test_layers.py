import mpmath
import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import kl_div

from poisson_alm.multiscale import (
    BoxAverage,
    MultiscaleConstraints,
    MultiscaleLoss,
    Observation,
    RegionSystem,
    summed_area_table,
)
from poisson_alm.multiscale.divergence import divergence, interval
from poisson_alm.multiscale.regions import SHAPES
from poisson_alm.multiscale.stochastic import fused_gradient, layer_gradient, scratch_for
from poisson_alm.multiscale.working_set import WorkingSet

SIDES = (1, 2, 3, 4, 7, 10)


def test_the_papers_image_has_its_number_of_constraints():
    assert len(RegionSystem((266, 266))) == 3_541_216


@given(st.integers(1, 14), st.integers(1, 14), st.sampled_from(SHAPES))
def test_layers_match_brute_force(height, width, shape):
    image = np.random.default_rng(0).random((height, width))
    table = summed_area_table(torch.tensor(image))
    footprints = RegionSystem(image.shape, SIDES, shape).footprints
    for footprint, mask in zip(footprints, reference.masks(image.shape, SIDES, shape), strict=True):
        expected = reference.sums(image, mask) / mask.sum()
        np.testing.assert_allclose(BoxAverage(footprint)(table), expected, rtol=1e-10)


@pytest.mark.parametrize("shape", SHAPES)
def test_spreading_is_the_adjoint_of_the_layers(shape, either_path):
    generator = torch.Generator().manual_seed(0)
    regions = RegionSystem((11, 13), SIDES, shape)
    image = torch.rand(11, 13, dtype=torch.float64, generator=generator).requires_grad_()
    rows = WorkingSet(Observation(image), regions, regions.thresholds(1))
    every = [(k, *at, 1) for k, size in enumerate(regions.positions) for at in np.ndindex(*size)]
    rows.revise(torch.tensor(every))
    weights = torch.randn(len(every), dtype=torch.float64, generator=generator)
    sums = [BoxAverage(f).sums(summed_area_table(image)) for f in regions.footprints]
    forward = torch.stack([sums[k][y, x] for k, y, x, _ in rows.rows.tolist()])
    torch.testing.assert_close(rows.sums(image.detach()), forward.detach())
    torch.testing.assert_close(forward @ weights, (image * rows.spread(weights)).sum())
    torch.testing.assert_close(
        torch.autograd.grad(forward @ weights, image)[0], rows.spread(weights)
    )


@pytest.mark.parametrize("radius", [1e-3, 0.5, 9.7, 21.0, 800.0])
def test_bounds_match_mpmath(radius):
    counts = [1e-9, 1e-3, 0.5, 1, 2, 3, 7, 20, *np.logspace(2, 12, 21)]
    low, high = interval(torch.tensor([0.0, *counts], dtype=torch.float64), radius)
    assert (low[0].item(), high[0].item()) == (0, radius)
    with mpmath.workdps(60):
        for z, *found in zip(counts, low[1:].tolist(), high[1:].tolist(), strict=True):
            argument = -mpmath.exp(-1 - mpmath.mpf(radius) / z)
            exact = [float(-z * mpmath.lambertw(argument, branch).real) for branch in (0, -1)]
            assert found == pytest.approx(exact, rel=1e-12, abs=1e-300)


def test_divergence_has_the_papers_boundary_cases():
    z, m = torch.tensor([[0, 0, 0, 2, 2, 2, 1], [0, 3, -1, 0, -1, 5, 1e-30]], dtype=torch.float64)
    np.testing.assert_allclose(divergence(z, m), kl_div(z.numpy(), m.numpy()))


@pytest.mark.parametrize("form", ["affine", "kl"])
def test_both_forms_flag_what_brute_force_flags(form):
    counts = reference.draw(reference.scene((15, 12), 8))
    image = np.where(np.arange(12) < 4, 0.0, 3.0) * np.ones((15, 1))
    regions = RegionSystem(counts.shape, SIDES)
    g = MultiscaleConstraints(torch.tensor(counts), regions, form, 0.5)(torch.tensor(image))
    assert int((g > 0).sum()) == reference.violations(counts, image, 0.5, SIDES) > 0


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("form", ["affine", "kl"])
def test_fused_gradient_matches_autograd(form, shape):
    random = np.random.default_rng(0)
    counts = torch.tensor(reference.draw(reference.scene((14, 17), 6)))
    image = torch.tensor(random.uniform(0.1, 8, counts.shape))
    image[3:9, 2:7] = 0
    observation = Observation(counts, torch.tensor(random.uniform(0.5, 2, counts.shape)))
    constraints = MultiscaleConstraints(
        observation, RegionSystem(counts.shape, SIDES, shape), form, 0
    )
    v = torch.tensor(random.normal(size=len(constraints(image)))).clamp(min=0)
    arguments = (constraints, image, v, 3.0, [0, 1, 3, 5])
    fused = fused_gradient(*arguments, scratch_for(constraints))
    torch.testing.assert_close(fused, layer_gradient(*arguments), rtol=1e-8, atol=1e-8)


def test_kl_gradient_at_zero_is_the_papers_constant():
    counts = torch.tensor([[4.0, 0.0], [0.0, 0.0]])
    constraints = MultiscaleConstraints(counts, RegionSystem((2, 2), [1, 2]), "kl", 1.0)
    gradient = layer_gradient(constraints, 0 * counts, torch.ones(5).double(), 1.0, [0, 1])
    assert gradient.tolist() == [[-20, -10], [-10, -10]]


def test_training_loss_matches_brute_force_and_has_its_gradient():
    counts = reference.draw(reference.scene((9, 8)))
    image = np.random.default_rng(0).uniform(1, 30, counts.shape)
    terms = []
    for mask in reference.masks(counts.shape, (1, 3)):
        statistic = np.sqrt(2 * kl_div(reference.sums(counts, mask), reference.sums(image, mask)))
        terms.append(np.mean(np.maximum(statistic - reference.threshold(1, 72, mask), 0) ** 2))
    loss, observed = MultiscaleLoss((1, 3), quantile=1.0), torch.tensor(counts)[None, None]
    prediction = torch.tensor(image)[None, None].requires_grad_()
    assert loss(prediction, observed).item() == pytest.approx(np.mean(terms))
    assert loss(observed.double(), observed) == 0
    assert torch.autograd.gradcheck(lambda x: loss(x, observed), prediction)
    dark = torch.zeros_like(prediction, requires_grad=True)
    loss(dark, observed).backward()
    assert (dark.grad[observed > 3] < 0).all() and dark.grad.isfinite().all()
