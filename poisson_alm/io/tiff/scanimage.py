"""ScanImage's stacks. Its settings are a plan, and the file holds as much of it as was taken.

Pages come by channel, then by the frames at one depth, by depth, and by volume. A fast volume ends
in the frames that were scanned while the focus flew back.
"""

import math
import re
from typing import NamedTuple

import numpy as np
import tifffile

from ..source import Header, Metadata, Source
from ..units import pixel_steps
from . import pages

_SETTING = re.compile(r"(?m)^(?:scanimage\.|state\.)?(?:SI\d?\.)?([\w.]+) ?= ?(.*?)\s*$")
_NUMBER = re.compile(r"-?(?:\d+\.?\d*(?:e[+-]?\d+)?|Inf)|true|false")
# Each setting's names, from the newest version back to version 3.
_NAMES = {
    "channels": "hChannels.channelSave channelsSave",
    "stack": "hStackManager.enable",
    "fast": "hFastZ.enable fastZEnable fastZActive",
    "slices": "hStackManager.actualNumSlices hStackManager.numSlices stackNumSlices "
    "acq.numberOfZSlices",
    "repeats": "hStackManager.framesPerSlice acqNumFrames acq.numberOfFrames",
    "cycle": "hStackManager.numFramesPerVolumeWithFlyback hFastZ.numFramesPerVolume",
    "flyback": "hFastZ.numDiscardFlybackFrames fastZNumDiscardFrames",
    "averaged": "hScan2D.logAverageFactor loggingAverageFactor acqNumAveragedFrames "
    "acq.numAvgFramesSave",
    "rate": "hRoiManager.scanFrameRate scanFrameRate acq.frameRate",
    "step": "hStackManager.actualStackZStepSize hStackManager.stackZStepSize stackZStepSize "
    "acq.zStepSize",
    "first": "frameNumberAcquisition frameNumbers",
}


class _Plan(NamedTuple):
    """In saved frames. `cycle` is from one volume's start to the next one's."""

    slices: int
    repeats: int
    cycle: int


def _settings(file: tifffile.TiffFile) -> dict[str, list[float]]:
    page = file.pages.first
    stored = dict(_SETTING.findall(f"{page.software}\n{page.description}".replace("\r", "\n")))

    def numbers(name: str) -> list[float]:
        found = _NUMBER.findall(stored.get(name, ""))
        return [float({"true": 1, "false": 0}.get(word, word)) for word in found]

    settings = {
        key: next(filter(None, map(numbers, names.split())), []) for key, names in _NAMES.items()
    }
    for count in numbers("acq.numberOfChannelsSave"):
        settings["channels"] = [n for n in range(1, 5) if any(numbers(f"acq.savingChannel{n}"))]
        settings["channels"] = settings["channels"] or list(range(1, int(count) + 1))
    if numbers("acq.averaging") == [1]:
        settings["averaged"] = settings["averaged"] or settings["repeats"]
    return settings


def _plan(value: dict[str, float], frames: int) -> _Plan | None:
    """None for a movie of one plane, and where averaging has mixed the depths."""
    averaged, repeats = value.get("averaged") or 1, value.get("repeats", math.inf)
    fast = bool(value.get("fast"))
    repeats = 1 if fast and "cycle" not in value and "stack" not in value else repeats
    if not value.get("stack", 1) or not 0 < repeats < math.inf or repeats % averaged:
        return None
    slices = value.get("slices", math.ceil(frames * averaged / repeats))
    planned = slices * repeats
    cycle = max(value.get("cycle", planned + value.get("flyback", 0) * fast), planned)
    if not 0 < slices < math.inf or cycle % averaged or (slices == 1 and cycle == planned):
        return None
    return _Plan(int(slices), int(repeats // averaged), int(cycle // averaged))


def _page_count(file: tifffile.TiffFile) -> int:
    """Of whole pages. A crash may have cut the last one short."""
    count = len(file.pages)
    try:
        return count - pages.is_cut_off(file.pages[count - 1])
    except (IndexError, RuntimeError, ValueError):
        return count - 1


def source(file: tifffile.TiffFile, metadata: Metadata) -> Source:
    settings, count, first = _settings(file), _page_count(file), file.pages.first
    value = {key: numbers[0] for key, numbers in settings.items() if numbers}
    channels, averaged = len(settings["channels"]) or 1, value.get("averaged") or 1
    frames = -(-count // channels)
    slices, repeats, cycle = plan = _plan(value, frames) or _Plan(1, 1, 1)
    # A later file of a split run starts where the last one stopped.
    start = max(int(value.get("first", 1) // averaged) - 1, 0) % cycle
    volumes = -(-(start + frames) // cycle)
    if volumes == 1:  # depths and frames beyond the file's are left out
        start, last = (
            start % repeats,
            min(start + frames, slices * repeats) - start // repeats * repeats,
        )
        slices, repeats = max(-(-last // repeats), 1), max(min(repeats, last), 1)
    lengths = (
        {"T": volumes, "Z": slices, "Q": repeats} if volumes > 1 else {"Z": slices, "T": repeats}
    )
    lengths["C"] = channels
    kept = {axis: length for axis, length in lengths.items() if length > 1}

    def page_of(number: int) -> int | None:
        saved, channel = divmod(number, channels)
        volume, within = divmod(saved, slices * repeats)
        page = (volume * cycle + within - start) * channels + channel
        return page if 0 <= page < count else None

    period = averaged * (cycle if volumes > 1 else 1) / (value.get("rate") or math.inf)
    sizes = {"T": (period, "s"), "Z": (value.get("step"), "um")}
    metadata |= {
        "pixel_sizes": metadata["pixel_sizes"]
        | pixel_steps({a: sizes[a] for a in sizes if a in kept}),
        "channels": [f"channel {n:g}" for n in settings["channels"]] if channels > 1 else [],
        "ome": {},
    }
    if volumes > slices > 1:  # a few depths far apart: each is most like its own past
        metadata["along"] = "T"
    header = Header(
        (*kept.values(), *first.shape), "".join(kept) + first.axes, metadata, np.dtype(first.dtype)
    )
    if absent := sum(page_of(n) is None for n in range(math.prod(kept.values()))):
        header = header.with_notes(
            f"its acquisition was stopped or split: {absent:,} planes that it lacks are missing"
        )
    if flyback := plan.cycle - plan.slices * plan.repeats:
        header = header.with_notes(f"left out the {flyback:,} flyback frames after each volume")
    if count < len(file.pages):
        header = header.with_notes("its last page is cut short, and is left out")
    return Source(header, pages.placed(file, header, page_of))
