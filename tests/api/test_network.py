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


@pytest.mark.parametrize("scale", [1e-3, 1, 255])
def test_with_a_gain_of_0_it_removes_gaussian_noise_at_any_scale(scale):
    clean = torch.tensor(cells(64)).float()[None, None] - 0.3
    noisy = clean + 0.1 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    denoised = pa.DenoisingNetwork(gain=0)(scale * noisy, scale * 0.1).detach() / scale
    assert (denoised - clean).square().mean() < 0.1**2 / 4
    assert abs((denoised - noisy).mean()) < 0.005


def test_an_image_from_0_to_1_is_not_taken_for_counts():
    network, picture = pa.DenoisingNetwork(), torch.rand(1, 1, 16, 16)
    with pytest.raises(pa.InputError, match="give gain"):
        network(picture)
    with pytest.warns(pa.PoissonWarning, match="taken as Gaussian"):
        assert torch.equal(network(picture, 0.05), network(picture, 0.05, gain=0))


@pytest.mark.parametrize("module", [pa.DenoisingNetwork, pa.PoissonDenoiser])
def test_both_modules_take_maps_and_refuse_vmap_plainly(module):
    exposure = torch.linspace(10, 30, 48).expand(2, 1, 48, 48)
    counts = torch.poisson(0.5 * exposure + 3, torch.Generator().manual_seed(0))
    flux = module()(counts, exposure=exposure, background=torch.full((48, 48), 3.0))
    assert (flux - 0.5).abs().mean() < 0.02
    with pytest.raises(pa.InputError, match="vmap"):
        torch.vmap(module())(counts[:, None])


def test_half_precision_gives_nearly_the_same_picture():
    counts = COUNTS.float()
    half = pa.DenoisingNetwork().half()(counts.half())
    assert half.dtype == torch.float16
    assert (half - pa.DenoisingNetwork()(counts)).abs().mean() < 0.02


def test_a_module_warns_once_in_a_loop():
    denoiser, counts = pa.PoissonDenoiser("fast", gain=1), torch.full((1, 1, 16, 16), 3.0)
    with pytest.warns(pa.PoissonWarning, match="negative") as heard:
        for number in range(3):
            counts[..., 0, number] = -5
            denoiser(counts)
    assert len(heard) == 1
