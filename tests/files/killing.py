"""Run as a script: kill a folder's second run at seeded lines of its code, and check what is left.

Its arguments are a scratch folder and the number of kills.
"""

import json
import os
import random
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np

import poisson_alm as pa
from poisson_alm import _atomic

NAMES = ("a.tif", "b.zarr")
WATCHED = ("_atomic", "_seal", "record", "runner", "images", "writing", "sinks")


def denoise(folder, alpha):
    config = {"base": "smooth", "constraints": {"scales": "1-2", "alpha": alpha}}
    return pa.denoise_files("raw", folder, config, gain=1)


def traced(folder, last):
    """How many lines the run takes, unless its process ends at the `last`."""
    lines = 0

    def count(frame, event, argument):
        nonlocal lines
        lines += 1
        if lines == last:
            os._exit(0)
        return count

    files = {str(p) for p in Path(pa.__file__).parent.rglob("*.py") if p.stem in WATCHED}
    sys.settrace(lambda frame, *_: count if frame.f_code.co_filename in files else None)
    denoise(folder, 0.9)
    sys.settrace(None)
    return lines


def contents(folder):
    return {name: pa.read_image(f"{folder}/{name}").data.tobytes() for name in NAMES}


os.chdir(sys.argv[1])
warnings.simplefilter("ignore")
for name in NAMES:
    pa.write_image(f"raw/{name}", np.random.default_rng(0).poisson(np.arange(36).reshape(6, 6)))
denoise("old", 0.1)
lines = traced(shutil.copytree("old", "new"), None)
old, new, exchanged = contents("old"), contents("new"), _atomic._exchanged
assert all(old[name] != new[name] for name in NAMES)
for number, last in enumerate(random.Random(0).sample(range(1, lines), int(sys.argv[2]))):
    folder = shutil.copytree("old", f"killed{last}")
    # Some disks cannot exchange two folders. There the next run brings a store back.
    _atomic._exchanged = exchanged if number % 2 else lambda *paths: False
    if not os.fork():
        traced(folder, last)
        os._exit(0)
    os.wait()
    if not number % 2:
        _atomic.clear_up(Path(folder))
    assert all(values in (old[n], new[n]) for n, values in contents(folder).items()), last
    assert all(entry["certified"] for entry in denoise(folder, 0.9)), last
    assert contents(folder) == new and sorted(os.listdir(folder)) == sorted(os.listdir("new")), last
    assert len(json.loads(Path(folder, "poisson_alm_run.json").read_text())["images"]) == 2
