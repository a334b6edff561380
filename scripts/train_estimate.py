"""Train the shipped weights on simulated photons. Run it again to go on from its checkpoint."""

import argparse
from pathlib import Path

import torch
from shipped.pictures import Pictures

from poisson_alm.config import Count, Positive, Section, Whole, validated, with_overrides
from poisson_alm.config.yaml_reader import read_yaml
from poisson_alm.estimates.learned.models import read_model, save_model
from poisson_alm.estimates.learned.network import Network
from poisson_alm.training.loop import Schedule, Training
from poisson_alm.training.losses import supervised_loss
from poisson_alm.training.simulation import Simulation

_REPORT_EVERY = 1000


class Settings(Section):
    """configs/training.yaml explains each."""

    seed: Whole
    start: str | None
    steps: Count
    minutes: Positive
    pixels: Count
    stacks: Positive
    rate: Positive
    steady: Positive
    validation: Count
    pictures: dict[str, Positive]


@torch.no_grad()
def validation(network: Network, held_out: Simulation, batches: int) -> str:
    """The mean loss in decibels, on pictures and scenes that training never sees."""
    losses: dict[str, list[torch.Tensor]] = {}
    for number in range(batches):
        signal, truth = held_out[number]
        kind = "stacks" if truth.shape[1] > 1 else "planes"
        losses.setdefault(kind, []).append(supervised_loss(network(signal), signal, truth))
    return ", ".join(f"{kind} {4.343 * torch.cat(v).mean():.3f} dB" for kind, v in losses.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path, help="such as configs/training.yaml")
    parser.add_argument("pictures", type=Path, help="a folder of clean PNG files")
    parser.add_argument("output", type=Path, help="a folder for the checkpoint and weights.pt")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    settings = validated(Settings, with_overrides(read_yaml(arguments.config), arguments.set))

    torch.manual_seed(settings.seed)
    torch.set_flush_denormal(True)
    network = read_model(Path(settings.start)) if settings.start else Network()
    pictures = Pictures(arguments.pictures, settings.pictures)
    unseen = Pictures(arguments.pictures, settings.pictures, held_out=True)
    held_out = Simulation(unseen, settings.pixels, 0.4, 2**32)
    training = Training(
        network,
        Simulation(pictures, settings.pixels, settings.stacks, settings.seed),
        supervised_loss,
        Schedule(settings.steps, settings.minutes, settings.rate, settings.steady),
        arguments.output / "checkpoint.pt",
        f"simulation {settings.seed}",
    )

    def report(loss: float) -> None:
        if training.step % _REPORT_EVERY == 0 or training.progress >= 1:
            done = f"step {training.step:,}, {training.seconds / 60:.0f} minutes"
            print(f"{done}: {validation(network, held_out, settings.validation)}", flush=True)
            save_model(network, arguments.output / "weights.pt")

    training.fit(report)


if __name__ == "__main__":
    main()
