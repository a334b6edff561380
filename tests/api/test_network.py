import numpy as np
import pytest
import reference
import torch

import poisson_alm as pa
from poisson_alm.samples import cells

TRUTH = torch.from_numpy(10 * cells(128)[30:66, 20:50]).float().expand(2, 1, -1, -1)
COUNTS = torch.poisson(TRUTH, torch.Generator().manual_seed(0))


def test_it_denoises_each_image_of_a_batch_alone_in_any_units():
    network = pa.DenoisingNetwork()
    clean = network(COUNTS).detach()
    assert (clean - TRUTH).square().mean() < 0.3 * (COUNTS - TRUTH).square().mean()
    torch.testing.assert_close(network(COUNTS[1:]), clean[1:], rtol=1e-4, atol=1e-4)
    gain = torch.tensor([0.1, 4.0])
    scaled = network(COUNTS * gain.view(2, 1, 1, 1), gain=gain)
    torch.testing.assert_close(scaled, clean * gain.view(2, 1, 1, 1), rtol=1e-3, atol=1e-3)
    assert np.abs(pa.denoise(COUNTS[0, 0], "fast").image - clean[0, 0]).mean() < 0.05


@pytest.mark.parametrize("shape", [(1, 1, 10, 12), (1, 1, 3, 8, 8)])
def test_gradients_match_finite_differences(shape):
    network, random = pa.DenoisingNetwork().double(), torch.Generator().manual_seed(0)
    x = (1 + 9 * torch.rand(shape, generator=random)).double().requires_grad_()
    probe = torch.randn(shape, generator=random).double()
    (network(x, 0.5) * probe).sum().backward()
    for tensor in (x, network.network.stem.weight, network.network.down[0].bias):
        step, values = 1e-6 * torch.randn(tensor.shape, generator=random).double(), []
        with torch.no_grad():
            for move in (step, -2 * step):
                tensor += move
                values.append((network(x, 0.5) * probe).sum())
            tensor += step
        assert float(values[0] - values[1]) / 2 == pytest.approx(
            float((tensor.grad * step).sum()), rel=1e-4
        )


def test_dark_and_missing_pixels_have_finite_gradients():
    x = torch.zeros(1, 1, 2, 16, 16)
    x[..., 3, 3], x[..., 9, 9] = torch.nan, 1
    pa.DenoisingNetwork()(x.requires_grad_()).sum().backward()
    assert x.grad.isfinite().all()


def test_it_compiles_as_one_graph_and_exports():
    network = pa.DenoisingNetwork()
    expected = network(COUNTS)
    torch.testing.assert_close(
        torch.compile(network, backend="eager", fullgraph=True)(COUNTS), expected
    )
    torch.testing.assert_close(torch.export.export(network, (COUNTS,)).module()(COUNTS), expected)


def test_fine_tuned_weights_serve_the_certified_denoiser(tmp_path):
    network = pa.DenoisingNetwork()
    optimiser, losses = torch.optim.Adam(network.parameters(), 2e-4), []
    for _ in range(8):
        optimiser.zero_grad()
        losses.append((network(COUNTS) - TRUTH).square().mean())
        losses[-1].backward()
        optimiser.step()
    network.save(path := tmp_path / "model.pt")
    assert losses[-1] < 0.9 * losses[0]
    torch.testing.assert_close(
        pa.DenoisingNetwork(path)(COUNTS), network(COUNTS), rtol=0.02, atol=0.02
    )
    tuned, shipped = (
        pa.denoise(COUNTS[0, 0], {"base": "fast", "objective": {"model": m}}).image.numpy()
        for m in (path, None)
    )
    assert reference.psnr(tuned, TRUTH[0, 0].numpy()) > reference.psnr(shipped, TRUTH[0, 0].numpy())
