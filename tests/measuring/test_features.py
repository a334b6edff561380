import numpy as np
import pytest
import torch
from reference import draw
from scipy import optimize, special

import poisson_alm as pa

COUNTS = {"detector": {"gain": 1}}


def spot(shape, y, x, width):
    edges = (np.arange(length + 1) - 0.5 - at for length, at in zip(shape, (y, x), strict=True))
    return np.outer(*(np.diff(special.ndtr(edge / width)) for edge in edges))


def square_and_ring(row, shape):
    def box(margin):
        inside = np.zeros(shape, bool)
        top, left, side = row.top - margin, row.left - margin, int(row.size) + 2 * margin
        inside[max(top, 0) : top + side, max(left, 0) : left + side] = True
        return inside

    return box(0), box(row.margin) & ~box(0)


def excess(photons, exposure, row):
    """By brute force, in the image's units."""
    square, ring = square_and_ring(row, photons.shape)
    levels = [photons[part].sum() / exposure[part].sum() for part in (square, ring)]
    return (levels[0] - levels[1]) * np.count_nonzero(exposure[square])


@pytest.mark.parametrize(
    ("sky", "uneven", "noise"), [(0.01, False, 0), (100, False, 0), (1, True, 0), (0.3, True, 0.7)]
)
def test_few_empty_fields_have_a_feature(sky, uneven, noise):
    random, shape = np.random.default_rng(0), (24, 24)
    exposure = random.uniform(0.2, 3, shape) * (random.random(shape) > 0.1) if uneven else 1.0
    background = sky * random.uniform(0, 2, shape) if uneven else 0.0
    config, false = pa.load_config({"detector": {"read_noise": noise}}), 0
    for _ in range(120):
        counts = random.poisson(exposure * sky + background, shape) + random.normal(0, noise, shape)
        false += bool(pa.measure(counts, config, exposure=exposure, background=background).rows)
    assert false <= 12


def test_the_false_rate_is_that_of_a_whole_stack():
    config = pa.load_config({**COUNTS, "constraints": {"alpha": 0.9}})
    stack = draw(np.full((100, 16, 16), 20.0))
    assert sum(bool(pa.measure(plane, config).rows) for plane in stack) > 10
    assert len(pa.measure(stack, config).rows) <= 2
    stack[37, 5:7, 9:11] += 60
    (row,) = pa.measure(stack.reshape(10, 10, 16, 16), COUNTS).rows
    assert row.plane == (3, 7) and (row.y, row.x) == pytest.approx((5.5, 9.5), abs=0.3)


@pytest.mark.parametrize(("sky", "width"), [(0.01, 1.5), (1, 0.7), (100, 3)])
def test_seven_sigma_spots_are_found_once(sky, width):
    random, shape, found = np.random.default_rng(0), (192, 192), []
    unit = spot(shape, 96, 96, width)
    flux = optimize.brentq(lambda f: 2 * special.kl_div(sky + f * unit, sky).sum() - 49, 0, 1e5)
    for _ in range(8):
        centres = 32 + 64 * np.mgrid[:3, :3].reshape(2, -1).T + random.uniform(-6, 6, (9, 2))
        truth = sky + flux * sum(spot(shape, *centre, width) for centre in centres)
        rows = pa.measure(random.poisson(truth), COUNTS).rows
        found += [sum(np.hypot(r.y - y, r.x - x) < 2 + 2 * width for r in rows) for y, x in centres]
    assert max(found) == 1 and np.mean(found) >= 0.85


def test_rows_are_sums_over_their_squares_and_the_intervals_hold():
    shape, stars = (96, 120), [(20, 20, 3e5), (2, 70, 900), (60.4, 33.7, 2000), (70, 95, 400)]
    truth = 2 + sum(flux * spot(shape, y, x, 1.3) for y, x, flux in stars)
    exposure, background = np.tile(np.linspace(0.5, 2, 120), (96, 1)), np.full(shape, 0.7)
    exposure[:, 28:30] = 0
    counts = draw(exposure * truth + background)
    result = pa.measure(counts, COUNTS, exposure=exposure, background=background)
    assert result.simultaneous and [row.label for row in result.rows] == [1, 2, 3, 4]
    for row, (y, x, flux) in zip(result.rows, sorted(stars, key=lambda s: -s[2]), strict=True):
        assert np.hypot(row.y - y, row.x - x) < 0.5
        assert row.flux == pytest.approx(
            excess((counts - background) * (exposure > 0), exposure, row)
        )
        assert 0 < row.low < excess(exposure * truth, exposure, row) < row.high
        assert row.flux == pytest.approx(flux, rel=0.15)


def test_a_pair_is_two_rows_and_a_star_on_a_nebula_has_its_own():
    shape = (128, 128)
    things = [(20, 20, 1, 800), (20, 27, 1, 800), (80, 80, 9, 9000), (84, 72, 1, 500)]
    truth = 1 + sum(flux * spot(shape, y, x, width) for y, x, width, flux in things)
    rows = pa.measure(draw(truth), COUNTS).rows
    assert len(rows) == 4
    for y, x, width, _ in things:
        assert any(np.hypot(r.y - y, r.x - x) < width and r.size < 9 * width for r in rows)


def test_what_the_model_explains_is_no_feature():
    shape = (48, 48)
    bump = 1 + 300 * spot(shape, 20, 30, 2)
    counts = draw(5 * bump)
    assert len(pa.measure(counts, COUNTS).rows) == 1
    assert not pa.measure(counts, COUNTS, exposure=bump).rows
    assert not pa.measure(counts, COUNTS, background=5 * (bump - 1)).rows
    assert not pa.measure(np.where(bump > 1.01, np.nan, counts), COUNTS).rows
    assert not pa.measure(draw(np.tile(np.linspace(10, 200, 48), (48, 1))), COUNTS).rows


def test_a_camera_and_a_tensor_give_the_rows_of_the_counts():
    counts = draw(3 + 200 * spot((40, 40), 12, 25, 1.2))
    rows = pa.measure(counts, COUNTS).rows
    assert len(rows) == 1 and rows == pa.measure(torch.tensor(counts), COUNTS).rows
    assert rows == pa.measure(4 * counts + 100, {"detector": {"gain": 4, "offset": 100}}).rows


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 2), (3, 200), (200, 1), (30, 30)])
def test_any_shape_and_a_spot_at_its_edge(shape):
    assert not pa.measure(np.zeros(shape), COUNTS).rows
    assert not pa.measure(np.full(shape, 9), COUNTS).rows
    for place in (0, shape[1] // 2, -1) if max(shape) > 2 else ():  # else it may be a gradient
        counts = np.zeros(shape)
        counts.flat[place] = 500
        assert [row.flux for row in pa.measure(counts, COUNTS).rows] == [500]


def test_scales_bound_the_sides():
    counts = draw(2 + 3000 * spot((64, 64), 30, 30, 3))
    rows = pa.measure(counts, {**COUNTS, "constraints": {"scales": "1-4"}}).rows
    assert [row.size for row in rows] == [4]
    with pytest.raises(pa.InputError, match="a side of 60 leaves no surroundings"):
        pa.measure(counts, {**COUNTS, "constraints": {"scales": 60}})
