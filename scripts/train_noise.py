"""Train the noise network on simulated detectors. Run it again to go on from where it stopped."""

import argparse
from pathlib import Path

import torch
from shipped import noise
from shipped.pictures import Pictures

from poisson_alm.alm import checkpoint
from poisson_alm.detector.network import NoiseNetwork
from poisson_alm.detector.noise_model import FAILED, REJECTED
from poisson_alm.estimates.learned.network import has_bfloat16
from poisson_alm.training.muon import Muon

_BLOCKS_IN_A_BATCH = 8192


def simulated(
    folder: Path, pictures: Pictures, seed: int, part: int, size: int
) -> list[noise.Examples]:
    """One part's examples of each size. They are kept, because they take longer than an epoch."""
    path = folder / f"examples_{seed}_{part}.pt"
    if not path.exists():
        counts = {side: max(round(share * size), 8) for side, share in noise.SIDES.items()}
        made = {
            str(side): list(noise.examples(pictures, 1000 * seed + part, side, range(count)))
            for side, count in counts.items()
        }
        checkpoint.save(made, path)
    return [noise.Examples(*parts) for parts in checkpoint.load(path, torch.device("cpu")).values()]


@torch.no_grad()
def validation(network: NoiseNetwork, held_out: list[noise.Examples]) -> str:
    generator, rows = torch.Generator().manual_seed(0), []
    for examples in held_out:
        batch = examples.take(slice(None))
        hypothesis, given = noise.hypotheses(batch, generator)
        verdict = network(batch.blocks, hypothesis, given)[-1]
        figures = [noise.mismatch(batch, hypothesis), noise.curve_error(batch, verdict.curve)]
        figures += [noise.is_exact(batch, hypothesis), verdict.exact, verdict.close]
        rows.append(torch.cat([*figures, given.sum(1, True)], dim=1))
    off, error, right, exact, close, settings = torch.cat(rows).T
    counts, cameras = (settings == 0) & (right > 0), (settings == 0) & (off > 0.45) & (off != 3)
    shares = {
        "counts taken for a camera's": exact[counts] < REJECTED,
        "cameras taken for counts": exact[cameras] >= REJECTED,
        "right models failed": close[off < 0.25] < FAILED,
        "wrong ones not failed": close[(settings == 3) & (off > 0.8)] >= FAILED,
    }
    errors = error[cameras].nanquantile(torch.tensor([0.5, 0.9])).tolist()
    listed = ", ".join(f"{name} {share.float().mean():.2%}" for name, share in shares.items())
    return f"variance off by {errors[0]:.1%} (median), {errors[1]:.1%} (90%); {listed}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", type=Path, help="a folder of clean PNG files")
    parser.add_argument("output", type=Path, help="a folder for the examples and weights.pt")
    parser.add_argument(
        "--parts", type=int, default=48, help="files of examples; one more is held out"
    )
    parser.add_argument("--size", type=int, default=5000, help="examples in each part")
    parser.add_argument("--steps", type=int, default=50_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--start", type=Path, help="weights to go on from, in place of random ones")
    parser.add_argument("--rate", type=float, default=0.01)
    arguments = parser.parse_args()
    folder, steps, seed, size = arguments.output, arguments.steps, arguments.seed, arguments.size

    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    torch.set_float32_matmul_precision("medium")  # halves the time of Muon's step
    held_out = simulated(folder, Pictures(arguments.pictures, {}, held_out=True), seed, 0, size)
    pictures = Pictures(arguments.pictures, {})
    parts = [simulated(folder, pictures, seed, 1 + part, size) for part in range(arguments.parts)]
    groups = [group for part in parts for group in part]
    sizes = [min(_BLOCKS_IN_A_BATCH // group.level.shape[1], 160) for group in groups]
    chances = torch.tensor([len(g.level) / size for g, size in zip(groups, sizes, strict=True)])

    network = NoiseNetwork()
    if arguments.start:
        network.load_state_dict(torch.load(arguments.start, "cpu", weights_only=True))
    hidden = {n: p for n, p in network.named_parameters() if p.ndim == 2 and len(p) > 16}
    others = [p for name, p in network.named_parameters() if name not in hidden]
    optimisers = (Muon(hidden.values(), 0.0, 0.02), torch.optim.Adam(others, betas=(0.9, 0.99)))
    state, first = folder / f"checkpoint_{seed}.pt", 0
    if state.exists():
        stored = checkpoint.load(state, torch.device("cpu"))
        first = stored["step"]
        network.load_state_dict(stored["states"][0])
        for holder, values in zip(optimisers, stored["states"][1:], strict=True):
            holder.load_state_dict(values)

    for step in range(first, steps):
        generator = torch.Generator().manual_seed(seed * 2**32 + step)
        group = int(torch.multinomial(chances, 1, generator=generator))
        order = torch.randperm(len(groups[group].level), generator=generator)
        batch = groups[group].take(order[: sizes[group]])
        hypothesis, given = noise.hypotheses(batch, generator)
        with torch.autocast("cpu", torch.bfloat16, has_bfloat16(torch.device("cpu"))):
            verdicts = network(batch.blocks, hypothesis, given)
        *early, last = (noise.noise_loss(verdict, batch, hypothesis) for verdict in verdicts)
        network.zero_grad()
        (last + 0.15 * sum(early)).backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            rate = arguments.rate * min((step + 1) / 200, 1 - step / steps)
            for optimiser, share in zip(optimisers, (1.0, 0.1), strict=True):
                optimiser.param_groups[0]["lr"] = share * rate
                optimiser.step()
        if (step + 1) % 2000 == 0 or step + 1 == steps:
            print(f"step {step + 1:,}: {validation(network, held_out)}", flush=True)
            states = [holder.state_dict() for holder in (network, *optimisers)]
            checkpoint.save({"step": step + 1, "states": states}, state)
            weights = {name: value.half() for name, value in network.state_dict().items()}
            checkpoint.save(weights, folder / "weights.pt")


if __name__ == "__main__":
    main()
