from dataclasses import replace

import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import poisson_alm as pa
from poisson_alm import samples
from poisson_alm.estimates.learned import links
from poisson_alm.estimates.stages import switched_off
from poisson_alm.multiscale import Observation
from poisson_alm.pipeline.executor import Operation, PlaneResult, execute
from poisson_alm.pipeline.spans import cuts, spans_along
from poisson_alm.pipeline.stack import Stack

QUICK = {"constraints": {"scales": "dyadic"}}


def drifting(frames, side=48, seed=0):
    scene = 0.5 + 3.5 * samples.cells(side, seed)
    return np.stack(
        [ndimage.shift(scene, (0.2 * t, 0.1 * t), mode="reflect") for t in range(frames)]
    ).clip(min=0)


def gain(truth, **arguments):
    """In decibels, from linking the planes."""
    counts = reference.draw(truth)
    single, linked = (pa.denoise(counts, QUICK, along=a, **arguments).image for a in (None, 0))
    return 10 * np.log10(np.nanmean((single - truth) ** 2) / np.nanmean((linked - truth) ** 2))


@given(st.integers(1, 300), st.integers(1, 5000))
def test_spans_cover_each_plane_once_within_a_bounded_window(length, side):
    stack = Stack.of_array(np.broadcast_to(1.0, (length, 1, 1)), "default", {})
    stack = replace(stack, layout=replace(stack.layout, shape=(length, side, side)))
    pieces = list(cuts(stack, length))
    assert [seen[place] for seen, wanted in pieces for place in wanted] == list(range(length))
    assert all(len(seen) <= 32 and seen.start >= 0 and seen.stop <= length for seen, _ in pieces)


@pytest.mark.parametrize(("frames", "least"), [(2, 0.5), (3, 1), (14, 2)])
def test_a_drifting_movie_gains(frames, least):
    assert gain(drifting(frames)) > least


@pytest.mark.parametrize("rate", [0.05, 0.7], ids=["bleaching", "decay"])
def test_a_fading_stack_gains(rate):
    assert gain(10 * drifting(1) * np.exp(-rate * np.arange(12))[:, None, None]) > 1


def test_unrelated_images_lose_nothing_and_a_cut_is_kept():
    scenes = [5 * np.rot90(drifting(1, 64, seed)[0], seed) for seed in range(4)]
    assert gain(np.stack(scenes)) > -0.1
    assert gain(np.repeat(scenes[:2], 4, axis=0)) > 1.5


def test_a_flash_stays_in_its_frame():
    counts = reference.draw(drifting(11))
    disc = np.hypot(*(np.indices((48, 48)) - 24)) <= 5
    lit = counts.copy()
    lit[5, disc] += np.random.default_rng(1).poisson(4, disc.sum())
    without, flashing = (pa.denoise(c, along=0).image for c in (counts, lit))
    shares = (flashing - without)[:, disc].mean(axis=1) / (lit - counts)[5, disc].mean()
    assert shares[5] > 0.75 and shares[4] < 0.15 and shares[6] < 0.15


def test_every_plane_passes_its_own_tests_even_a_blank_or_missing_one():
    counts = reference.draw(truth := drifting(7, 32)).astype(float)
    counts[2], counts[4] = 0, np.nan
    result = pa.denoise(counts, along=0)
    assert result.converged.all() and not result.image[2].any() and np.isnan(result.image[4]).all()
    for place in (0, 1, 3, 5, 6):
        assert reference.violations(counts[place], result.image[place], result.quantile[0]) == 0
    alone = pa.denoise(counts[3]).image
    assert np.mean((result.image[3] - truth[3]) ** 2) < np.mean((alone - truth[3]) ** 2)


def test_arrays_and_batches_stay_independent_unless_asked():
    counts = torch.tensor(reference.draw(drifting(3, 24)))
    alone = torch.stack([pa.denoise(plane).image for plane in counts])
    assert torch.equal(pa.denoise(counts).image, alone)
    assert torch.equal(pa.PoissonDenoiser()(counts[:, None])[:, 0], alone)
    linked = pa.PoissonDenoiser({"stack": {"along": 0}})(counts[:, None])[:, 0]
    assert torch.equal(linked, pa.denoise(counts, along=0).image) and not torch.equal(linked, alone)


def test_any_axis_may_be_the_linked_one_with_its_maps():
    counts = reference.draw(drifting(4, 24)[:, :20])
    exposure = np.linspace(0.8, 1.2, 24) * np.ones((20, 1))
    background = np.linspace(0.0, 0.2, 4)
    first = pa.denoise(counts, along=0, exposure=exposure, background=background[:, None, None])
    cube, maps = np.moveaxis(counts, 0, -1), {"exposure": exposure, "background": background}
    last = pa.denoise(cube, along=-1, **maps)
    assert (np.moveaxis(last.image, -1, 0) == first.image).all() and last.violated.shape == (4,)
    assert pa.audit(cube, last.image, along=-1, **maps).consistent.all()
    assert (pa.repair(cube, last.image, along=2, **maps).image == last.image).all()

    channels = np.stack([counts, counts[:, ::-1]], axis=1)
    both = pa.denoise(channels, along=0).image
    assert all((both[:, c] == pa.denoise(channels[:, c], along=0).image).all() for c in (0, 1))


def test_a_camera_and_a_mask_are_linked_too():
    truth, random = 5 * drifting(6), np.random.default_rng(0)
    values = 2 * random.poisson(truth) + random.normal(100, 3, truth.shape)
    config, mask = {"detector": {"gain": 2, "offset": 100, "read_noise": 3}}, np.eye(48)
    single, linked = (pa.denoise(values, config, along=a, mask=mask).image for a in (None, 0))
    errors = [np.nanmean((image - 2 * truth - 100) ** 2) for image in (single, linked)]
    assert errors[1] < 0.7 * errors[0] and np.isnan(linked[:, 7, 7]).all()


@pytest.mark.parametrize("leading", [(500,), (60, 9)])
def test_planes_are_read_only_as_the_window_needs_them(leading):
    class Idle(Operation):
        def __call__(self, chunk):
            return [PlaneResult({"done": None})] * len(chunk.wanted)

    class Sink:
        def __setitem__(self, key, value):
            seen.append(key[1])
            assert len(held.difference(seen)) <= 32

    stack = Stack.of_array(np.ones((*leading, 8, 8)), "default", {"along": 0, "gain": 1}, True)
    held, seen = set(), []
    watched = replace(
        stack, surveyed=stack.detector, read=lambda index: held.add(index) or stack.array[index]
    )
    execute(watched, Idle(), Sink(), spans=spans_along(stack, 0))
    assert sorted(seen) == list(np.ndindex(leading))


def test_untrained_says_that_it_does_not_link():
    with pytest.warns(pa.PoissonWarning, match="one by one"):
        pa.denoise(np.ones((2, 8, 8)), "untrained", along=0)


@pytest.mark.parametrize(
    ("shape", "along", "message"),
    [((8, 8), 0, "single image"), ((2, 8, 8), 3, "only 3 axes"), ((2, 8, 8), "Z", "an index")]
    + [((2, 8, 8), wrong, "must be auto") for wrong in ("depth", True, 0.5)],
)
def test_a_wrong_axis_is_named(shape, along, message):
    with pytest.raises(pa.ConfigError, match=message):
        pa.denoise(np.ones(shape), along=along)


def test_a_patterned_volume_is_no_worse_for_being_linked():
    z, y, x = np.indices((12, 40, 40))
    truth = 2 + 18 * np.exp(-((np.cos(0.6 * x + 0.3 * z) + np.cos(0.7 * y - 0.4 * z)) ** 2) * 3)
    assert gain(truth) > -0.05


def test_layers_that_invert_each_other_stay_linked():
    z, y, x = np.indices((12, 40, 40))
    counts = torch.tensor(reference.draw(2 + 10.0 * ((z // 3 + y // 7 + x // 9) % 2)))
    assert links.related_runs([Observation(plane) for plane in counts]) == [list(range(12))]


@pytest.mark.parametrize(("preset", "least"), [("fast", 0.8), ("default", 0.85)])
def test_a_one_frame_spike_on_an_outline_keeps_its_height(preset, least):
    y, x = np.mgrid[:40, :40] - 20
    outline, spikes = np.exp(-((np.abs(y) + np.abs(x) - 11) ** 2) / 6), np.arange(24) % 6 == 3
    truth = 8 * (0.3 + outline * (1 + 0.33 * spikes[:, None, None]))
    counts = reference.draw(truth)
    traces = [
        movie[:, outline > 0.4].mean(1)
        for movie in (counts, pa.denoise(counts, preset, along=0).image)
    ]
    raw, kept = (trace[spikes].mean() - trace[~spikes].mean() for trace in traces)
    assert kept > least * raw


def test_refitting_events_does_not_roughen_a_movie_that_has_none():
    counts = reference.draw(np.full((24, 48, 48), 4.0))
    refitted = pa.denoise(counts, "fast", along=0).image
    with switched_off("events"):
        plain = pa.denoise(counts, "fast", along=0).image
    assert np.mean((refitted - 4) ** 2) < 1.03 * np.mean((plain - 4) ** 2)
