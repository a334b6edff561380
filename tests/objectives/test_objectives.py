import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st

from poisson_alm.objectives import Sobolev, TotalVariation, WaveletL1

SIZES = st.tuples(st.integers(1, 13), st.integers(1, 13))


def noise(*size):
    return torch.randn(
        size, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(size))
    )


@given(SIZES, st.floats(0, 2))
def test_sobolev_is_the_weighted_spectrum(size, theta):
    image, objective = noise(*size).requires_grad_(), Sobolev(theta)
    expected = np.square(reference.sobolev_root(size, theta) @ image.detach().numpy().ravel()).sum()
    value = objective(image)
    assert value.item() == pytest.approx(expected)
    torch.testing.assert_close(torch.autograd.grad(value, image)[0], objective.gradient(image))


@given(SIZES, st.sampled_from([TotalVariation(), WaveletL1()]))
def test_adjoint_and_preimage(size, objective):
    image = noise(*size)
    transformed = objective.transform(image)
    y = noise(1, *transformed.shape)[0]
    pull = objective.adjoint(y)
    torch.testing.assert_close((transformed * y).sum(), (image * pull).sum())
    torch.testing.assert_close(objective.adjoint(objective.preimage(pull)), pull)


@given(SIZES)
def test_haar_is_orthonormal_and_a_constant_has_one_coefficient(size):
    transform = WaveletL1().transform
    torch.testing.assert_close(transform(noise(*size)).norm(), noise(*size).norm())
    assert (transform(torch.ones(size).double()).abs() > 1e-12).sum() == 1


def test_total_variation_by_hand_and_its_gradient_on_flat_ground():
    assert TotalVariation()(torch.tensor([[0.0, 3.0], [4.0, 4.0]])) == 5 + 1
    flat = torch.ones(3, 3, requires_grad=True)
    TotalVariation()(flat).backward()
    assert not flat.grad.any()
