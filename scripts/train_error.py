"""Train the shipped weights of the error map. Run it again whenever the estimate has changed."""

import argparse
from pathlib import Path

import numpy as np
import torch
from shipped.pictures import Pictures
from torch import Tensor

from poisson_alm.config import ObjectiveConfig
from poisson_alm.config.yaml_reader import read_yaml
from poisson_alm.estimates.learned.errors import ErrorNetwork, error_features
from poisson_alm.estimates.learned.models import save_model
from poisson_alm.estimates.learned.signal import Signal
from poisson_alm.estimates.stages import estimate
from poisson_alm.multiscale import Observation
from poisson_alm.training.simulation import Simulation

_COVERED, _DEVIATIONS = 0.9, 1.645
Example = tuple[Tensor, Tensor]  # the features, and the log of the error in their unit


def example(simulation: Simulation, number: int) -> Example:
    signal, truth = simulation[number]
    if number % 4 == 1:  # real specimens have a grain below the noise, which the pictures lack
        random = np.random.default_rng([8, number])
        contrast = 10 ** random.uniform(-2.2, -1.3, (len(truth), 1, 1, 1))
        grain = truth * torch.from_numpy(contrast * random.normal(size=truth.shape)).float()
        signal = signal._replace(photons=signal.photons + signal.weight * grain)
        truth = truth + grain
    config, images = ObjectiveConfig(fast=number % 3 == 0), []
    for stack in zip(*signal, strict=True):
        planes = [
            Observation(y.where(v > 0, y.relu()), w, None, v)
            for y, w, v in zip(*stack, strict=True)
        ]
        images.append(torch.stack(estimate(planes, range(len(planes)), config)).float())
    image = torch.stack(images)
    features, unit = error_features(Signal(*signal), image, truth.shape[1])
    error = ((image - truth).abs() / unit / _DEVIATIONS + 1e-3).log()
    return features.half(), error.flatten(0, 1)[:, None].half()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", type=Path, help="a folder of clean PNG files")
    parser.add_argument("output", type=Path, help="a folder for the examples and error_weights.pt")
    parser.add_argument("--examples", type=int, default=1200, help="batches of 12,000 pixels")
    parser.add_argument("--steps", type=int, default=8000)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    shares = read_yaml(Path(__file__).parents[1] / "configs/training.yaml")["pictures"]
    simulation = Simulation(Pictures(arguments.pictures, shares), 12_000, 0.3, seed=7)
    arguments.output.mkdir(parents=True, exist_ok=True)
    examples = []
    for number in range(arguments.examples):
        if not (path := arguments.output / f"{number}.pt").exists():
            with torch.no_grad():
                torch.save(example(simulation, number), path)
        examples.append(torch.load(path))

    network, random = ErrorNetwork().to(memory_format=torch.channels_last), np.random.default_rng(0)  # type: ignore[call-overload]
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 4e-3, total_steps=arguments.steps)
    for _ in range(arguments.steps):
        optimiser.zero_grad()
        for number in random.integers(len(examples), size=2):
            features, error = (part.float() for part in examples[number])
            above = error - network(features)  # the pinball loss is least at the quantile
            torch.maximum(_COVERED * above, (_COVERED - 1) * above).mean().backward()
        optimiser.step()
        schedule.step()
    save_model(network, arguments.output / "error_weights.pt")


if __name__ == "__main__":
    main()
