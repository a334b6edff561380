"""Train the trace network on generated traces. Run it again to go on from where it stopped."""

import argparse
from pathlib import Path

import numpy as np
import torch
from shipped.traces import example

from poisson_alm.alm import checkpoint
from poisson_alm.estimates.learned.models import save_model
from poisson_alm.estimates.learned.network import has_bfloat16
from poisson_alm.estimates.movies.traces import TraceNetwork, wiener
from poisson_alm.training.muon import Muon

_LENGTHS, _VALUES = (40, 64, 120, 250, 500, 500, 1000, 1000, 1000), 12_000  # in a batch
_RATE, _REPORT = 0.01, 1000


def relative_error(network: TraceNetwork, step: int) -> torch.Tensor:
    """The squared error of one batch, over that of the Wiener filter."""
    random, length = np.random.default_rng([9, step]), _LENGTHS[step % len(_LENGTHS)]
    rows = [example(random, length) for _ in range(min(_VALUES // length, 32))]
    clean, noisy, skew = (
        torch.from_numpy(np.array(part, "f4")) for part in zip(*rows, strict=True)
    )
    with torch.autocast("cpu", torch.bfloat16, has_bfloat16(torch.device("cpu"))):
        estimate = network(noisy, skew)
    ours, plain = ((one - clean).square().mean(1) + 0.02 for one in (estimate, wiener(noisy)[0]))
    return (ours / plain).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="a folder for trace_weights.pt")
    parser.add_argument("--steps", type=int, default=30_000)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    network, steps, losses = TraceNetwork(), arguments.steps, []
    hidden = {n: p for n, p in network.named_parameters() if p.ndim == 4 and "head" not in n}
    others = [p for name, p in network.named_parameters() if name not in hidden]
    optimisers = (Muon(hidden.values(), 0.0, 0.02), torch.optim.Adam(others, betas=(0.9, 0.99)))
    state, first = arguments.output / "checkpoint.pt", 0
    if state.exists():
        stored = checkpoint.load(state, torch.device("cpu"))
        first = stored["step"]
        network.load_state_dict(stored["states"][0])
        for optimiser, values in zip(optimisers, stored["states"][1:], strict=True):
            optimiser.load_state_dict(values)

    for step in range(first, steps):
        network.zero_grad()
        loss = relative_error(network, step)
        loss.backward()
        losses.append(loss.item())
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            rate = _RATE * min((step + 1) / 100, 1 - step / steps)
            for optimiser, share in zip(optimisers, (1.0, 0.1), strict=True):
                optimiser.param_groups[0]["lr"] = share * rate
                optimiser.step()
        if (step + 1) % _REPORT == 0 or step + 1 == steps:
            print(f"step {step + 1:,}: {np.mean(losses[-_REPORT:]):.3f} of Wiener's", flush=True)
            states = [holder.state_dict() for holder in (network, *optimisers)]
            checkpoint.save({"step": step + 1, "states": states}, state)
            save_model(network, arguments.output / "trace_weights.pt")


if __name__ == "__main__":
    main()
