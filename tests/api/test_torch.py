import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import imagecodecs
import numpy as np
import pytest
import reference
import tifffile
import torch
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

import poisson_alm as pa
from poisson_alm.datasets import CountsFolder
from poisson_alm.transforms import Denoise, PoissonNoise

BATCH = torch.tensor(reference.draw(np.tile(reference.scene(), (2, 1, 1, 1)))).float()


def test_it_behaves_as_a_module():
    denoiser = pa.PoissonDenoiser({"base": "smooth", "constraints": {"alpha": 0.2}})
    assert repr(denoiser) == "PoissonDenoiser('smooth', constraints.alpha=0.2)"
    expected = pa.denoise(BATCH, denoiser.config).image
    torch.save(denoiser.state_dict(), stored := io.BytesIO())
    loaded = pa.PoissonDenoiser()
    loaded.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    for module in (loaded, pickle.loads(pickle.dumps(denoiser)), denoiser.to("cpu").half().eval()):
        assert torch.equal(module(BATCH), expected)
    assert not denoiser(BATCH.clone().requires_grad_()).requires_grad


@pytest.mark.parametrize("preset", ["default", "sobolev"])
def test_inference_mode_half_precision_and_autocast(preset):
    denoiser = pa.PoissonDenoiser(preset)
    expected = denoiser(BATCH)
    with torch.inference_mode():
        assert torch.equal(denoiser(BATCH.half()), expected)
    with torch.autocast("cpu"):
        assert torch.equal(denoiser(BATCH.bfloat16()), expected)


def test_deepinvs_convention():
    denoiser, gain = pa.PoissonDenoiser("smooth"), torch.tensor([0.25, 0.125])
    scale = gain.view(2, 1, 1, 1)
    torch.testing.assert_close(denoiser(BATCH * scale, gain=gain), denoiser(BATCH) * scale)
    expected = pa.denoise(
        BATCH / 4, {"base": "smooth", "detector": {"gain": 0.25, "read_noise": 0.5}}
    )
    assert torch.equal(denoiser(BATCH / 4, 0.5, 0.25), expected.image)
    with pytest.raises(pa.InputError, match="one for each image"):
        denoiser(BATCH, gain=torch.ones(3))


def test_several_threads_may_call_at_once():
    with ThreadPoolExecutor(3) as pool:
        images = list(pool.map(pa.PoissonDenoiser(), [BATCH] * 3))
    assert all(torch.equal(image, pa.PoissonDenoiser()(BATCH)) for image in images)


def test_noise_has_its_peak_and_labels_pass_through():
    torch.manual_seed(0)
    white = tv_tensors.Image(torch.full((1, 100, 100), 255, dtype=torch.uint8))
    mask = tv_tensors.Mask(torch.ones(100, 100))
    counts, same, label = PoissonNoise(20)(white, mask, 3)
    assert isinstance(counts, tv_tensors.Image) and same is mask and label == 3
    assert (counts.mean().item(), counts.var().item()) == pytest.approx((20, 20), rel=0.05)
    assert v2.Compose([PoissonNoise(20), Denoise("smooth")])(torch.ones(1, 30, 30)).std() < 1


@pytest.mark.filterwarnings("ignore:.*fork")
def test_dataset_keeps_counts_and_denoises_in_forked_workers(tmp_path):
    counts = reference.draw(np.tile(reference.scene((40, 40), 40_000), (2, 1, 1))).astype("u2")
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.dstack([counts[0], counts[0] * 0])))
    tifffile.imwrite(tmp_path / "b.tif", counts[1])
    plain = torch.stack(list(CountsFolder(tmp_path)))
    assert plain.dtype == torch.float32 and (plain[:, 0].numpy() == counts).all()
    expected = pa.PoissonDenoiser()(plain)  # the parent has used its threads before the fork
    loader = DataLoader(CountsFolder(tmp_path, transform=Denoise()), num_workers=2, timeout=120)
    assert torch.equal(torch.cat(list(loader)), expected)


def test_it_may_be_compiled_inside_a_model():
    model = torch.nn.Sequential(torch.nn.ReLU(), pa.PoissonDenoiser(), torch.nn.Tanh())
    torch.testing.assert_close(torch.compile(model, backend="aot_eager")(BATCH), model(BATCH))


def test_the_loss_pulls_a_negative_prediction_up_gently():
    counts = torch.poisson(BATCH / 10, torch.Generator().manual_seed(0))
    prediction = torch.full_like(counts, -1.0, requires_grad=True)
    pa.MultiscaleLoss()(prediction, counts).backward()
    assert ((prediction.grad < 0) & (prediction.grad > -1)).all()
    optimiser = torch.optim.Adam([prediction], lr=0.1)
    for _ in range(80):
        optimiser.zero_grad()
        (loss := pa.MultiscaleLoss((1, 4))(prediction, counts)).backward()
        optimiser.step()
    assert loss < 1e-2


def test_the_loss_leaves_missing_pixels_out_and_takes_the_detector():
    mask, loss = torch.eye(24, dtype=torch.bool), pa.MultiscaleLoss((1, 3), reduction="none")
    prediction = BATCH.flip(-1).clone().requires_grad_()
    values = loss(prediction, BATCH.masked_fill(mask, torch.nan))
    values.sum().backward()
    assert values.shape == (2, 1) and torch.equal(values, loss(prediction, BATCH, mask=mask))
    assert prediction.grad.isfinite().all() and not prediction.grad[..., mask].any()
    camera = pa.MultiscaleLoss((1, 3), reduction="sum", gain=4, offset=100, exposure=2.0)
    plain = loss(prediction, BATCH).sum()
    torch.testing.assert_close(camera(2 * prediction + 100, 4 * BATCH + 100), plain)

    truth = torch.tensor(reference.scene((24, 24), 3))
    noisy = torch.normal(
        torch.poisson(truth, generator := torch.Generator().manual_seed(1)), 4, generator=generator
    )
    assert loss(truth, noisy, read_noise=4) == 0 < loss(truth, noisy)
