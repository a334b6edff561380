"""Train the shipped weights of `deconvolve`. Run it again to go on from its checkpoint."""

import argparse
import os
from pathlib import Path

import torch
from shipped.blurred import BlurredSimulation
from shipped.deblurring_loss import deblurring_loss
from shipped.pictures import Pictures
from torch import multiprocessing
from train_estimate import Settings

from poisson_alm.config import ObjectiveConfig, validated, with_overrides
from poisson_alm.config.yaml_reader import read_yaml
from poisson_alm.estimates.deblurring.network import ROUNDS, DeblurringNetwork
from poisson_alm.estimates.learned.models import read_model, save_model
from poisson_alm.training.loop import Schedule, Training

_REPORT_EVERY = 1000
_DENOISER = ObjectiveConfig().model_file


@torch.no_grad()
def from_denoiser() -> DeblurringNetwork:
    """The denoiser's layers, with the inputs and the output that mean the same in both."""
    network, denoiser = DeblurringNetwork(), read_model(_DENOISER)
    body = {k: v for k, v in denoiser.state_dict().items() if "stem" not in k and "head" not in k}
    network.load_state_dict(body, strict=False)
    network.stem.weight.mul_(0.3)
    network.stack_stem.weight.mul_(0.3)
    network.stem.weight[:, :12] = denoiser.stem.weight[:, :12]
    network.stem.weight[:, 40:48] = denoiser.stem.weight[:, 12:]
    network.stem.bias.copy_(denoiser.stem.bias)  # type: ignore[union-attr]
    for head in (network.head, network.stack_head):
        head.weight.mul_(0.05)
        head.bias[8:12] = 2.0  # type: ignore[index]  # at first, the last estimate is kept
    return network


def simulation(folder: Path, settings: Settings, seed: int, unseen: bool) -> BlurredSimulation:
    pictures = Pictures(folder, settings.pictures, held_out=unseen)
    batches = BlurredSimulation(pictures, settings.pixels, settings.stacks, seed)
    batches.denoiser = read_model(_DENOISER)
    return batches


@torch.no_grad()
def validation(network: DeblurringNetwork, held_out: list) -> str:
    """The last round's mean loss in decibels, on pictures and scenes that training never sees."""
    losses: dict[str, list[torch.Tensor]] = {}
    for blurred, truth in held_out:
        last = network(blurred._replace(rounds=ROUNDS))[-1:]
        kind = "volumes" if truth.shape[1] > 1 else "planes"
        losses.setdefault(kind, []).append(deblurring_loss(last, blurred, truth))
    return ", ".join(f"{kind} {4.343 * torch.cat(v).mean():.3f} dB" for kind, v in losses.items())


def work(rank: int, network: DeblurringNetwork, settings: Settings, folders: list[Path]) -> None:
    """Each process has its own batches and momentum, and all step the same weights (Hogwild)."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    (pictures, output), seed = folders, settings.seed + 1000 * rank
    training = Training(
        network,
        simulation(pictures, settings, seed, unseen=False),
        deblurring_loss,
        Schedule(settings.steps, settings.minutes, settings.rate, settings.steady),
        output / f"checkpoint-{rank}.pt",
        f"blurred simulation {seed}",
    )
    if rank:
        return training.fit()
    unseen = simulation(pictures, settings, 2**32, unseen=True)
    held_out = [unseen[number] for number in range(settings.validation)]

    def report(loss: float) -> None:
        if training.step % _REPORT_EVERY == 0 or training.progress >= 1:
            done = f"step {training.step:,}, {training.seconds / 60:.0f} minutes"
            print(f"{done}: {validation(network, held_out)}", flush=True)
            save_model(network, output / "weights.pt")

    training.fit(report)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path, help="such as configs/training_deblurring.yaml")
    parser.add_argument("pictures", type=Path, help="a folder of clean PNG files")
    parser.add_argument("output", type=Path, help="a folder for the checkpoints and weights.pt")
    parser.add_argument("--processes", type=int, default=1, help="only 1 repeats bit for bit")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    settings = validated(Settings, with_overrides(read_yaml(arguments.config), arguments.set))

    torch.manual_seed(settings.seed)
    start = settings.start
    network = read_model(Path(start), DeblurringNetwork) if start else from_denoiser()
    shared = (network.share_memory(), settings, [arguments.pictures, arguments.output])
    multiprocessing.spawn(work, shared, arguments.processes)
    spent = os.times()
    print(f"{(spent.children_user + spent.children_system) / 3600:.2f} core-hours")


if __name__ == "__main__":
    main()
