"""Steps in bands, on images small enough for plain torch."""

import numpy as np
import pytest
import reference
import torch

import poisson_alm as pa
from poisson_alm._kernels import band_height
from poisson_alm.objectives import total_variation
from poisson_alm.projection import primal_dual, stepping

SIZE = (23, 27)


@pytest.fixture(autouse=True)
def thin_bands(monkeypatch):
    """Four bands, the last one shorter. The largest regions lie in three."""
    for module in (stepping, total_variation):
        monkeypatch.setattr(module, "band_height", lambda height, width: 7)


def iterate(preset, shape):
    random, images = np.random.default_rng(0), []
    exposure = random.uniform(0.5, 2, SIZE)
    counts = reference.draw(reference.scene(SIZE) * exposure)
    config = {
        "base": preset,
        "padding": 0,
        "constraints": {"scales": [1, 3, 5, 12], "shape": shape, "quantile": 0.3},
        "solver": {"max_iterations": 1},
    }
    with pytest.warns(pa.PoissonWarning):
        pa.denoise(counts, config, exposure=exposure, callbacks=[lambda s: images.append(s.x)])
    return images[0]


@pytest.mark.parametrize("shape", ["square", "disc"])
@pytest.mark.parametrize("preset", ["sobolev", "smooth"])
def test_bands_take_the_steps_of_plain_torch(preset, shape, monkeypatch):
    banded = iterate(preset, shape)
    monkeypatch.setattr(primal_dual, "has_kernels", lambda tensor: False)
    monkeypatch.setattr(total_variation, "has_kernels", lambda tensor: False)
    np.testing.assert_allclose(banded, iterate(preset, shape), atol=1e-4)


@pytest.mark.parametrize("preset", ["sobolev", "smooth"])
def test_bands_do_not_depend_on_threads(preset):
    before, images = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            images.append(iterate(preset, "square"))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*images)


def test_only_large_images_are_cut():
    assert band_height(266, 266) == 266
    assert band_height(1, 10**6) == 1
    assert band_height(1024, 1024) == 128


@pytest.mark.parametrize("preset", ["sobolev", "smooth"])
@pytest.mark.parametrize("exposure", [1e-25, 2e-13, 9e12, 1e25])
def test_single_precision_steps_have_the_range_for_any_exposure(preset, exposure):
    counts, config = reference.draw(reference.scene(SIZE)) * 1.0, {"base": preset, "padding": 0}
    plain, scaled = (pa.denoise(counts, config, exposure=e) for e in (1.0, exposure))
    power = 2 if preset == "sobolev" else 1
    assert scaled.converged
    assert scaled.objective * exposure**power == pytest.approx(
        plain.objective, rel=plain.gap + scaled.gap + 1e-9
    )


@pytest.mark.parametrize("way", ["repair", "weighted", "objective"])
def test_steps_do_not_depend_on_how_the_start_lies_in_memory(way):
    truth = reference.scene((48, 56))
    counts, candidate = torch.tensor(reference.draw(truth) * 1.0), torch.tensor(truth[::-1].copy())
    plain, turned = (
        pa.denoise(counts, objective=pa.objectives.Distance(start))
        if way == "objective"
        else pa.repair(counts, start, weighted=way == "weighted")
        for start in (candidate, candidate.T.contiguous().T)
    )
    assert turned.converged and len(turned.history) == len(plain.history) > 0
    torch.testing.assert_close(turned.image, plain.image)
