import numpy as np
import pytest
import reference
import torch
from scipy.signal import correlate

import poisson_alm as pa
from poisson_alm import samples
from poisson_alm.estimates.learned.winograd import WinogradConvolution


@pytest.mark.parametrize("seed", range(12))
def test_any_shape_gives_scipys_correlation(seed):
    random = np.random.default_rng(seed)
    images, inputs, height, width = random.integers(1, (4, 40, 30, 30))
    torch.manual_seed(seed)
    layer = torch.nn.Conv2d(inputs, 16 * (1 + seed % 2), 3, padding=1, bias=seed % 3 > 0)
    x = torch.randn(images, inputs, height, width)
    found = WinogradConvolution(layer.requires_grad_(False))(x).numpy()
    for image, output in np.ndindex(found.shape[:2]):
        padded = np.pad(x[image].double().numpy(), ((0, 0), (1, 1), (1, 1)))
        expected = correlate(padded, layer.weight[output].double().numpy(), "valid")[0]
        bias = 0 if layer.bias is None else float(layer.bias[output])
        np.testing.assert_allclose(found[image, output], expected + bias, atol=2e-5)


@pytest.mark.parametrize("peak", [0.5, 1e4])
def test_the_picture_is_that_of_the_plain_torch_path(peak, monkeypatch):
    counts = reference.draw(np.stack([peak * samples.cells(40)] * 3))
    quick = pa.denoise(counts, "fast", along=0).image
    monkeypatch.setenv("POISSON_ALM_KERNELS", "0")
    plain = pa.denoise(counts, "fast", along=0).image
    assert 0 < np.abs(quick - plain).max() < 1e-3 * peak**0.5
