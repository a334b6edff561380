import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st

import poisson_alm as pa

COUNTS = reference.draw(reference.scene((33, 47), 60))
SMALL = {"constraints": {"scales": "1-16"}}


def assert_feasible(counts, result, padding=0, sides=range(1, 17)):
    pixels = (counts.shape[0] + 2 * padding) * (counts.shape[1] + 2 * padding)
    assert result.image.shape == counts.shape
    assert np.isfinite(result.image).all() and result.image.min() >= 0
    assert reference.violations(counts, result.image, result.quantile, sides, pixels=pixels) == 0
    assert result.violated == 0 and result.converged


def test_every_dtype_and_layout_gives_the_same_result():
    expected = pa.denoise(COUNTS, SMALL).image
    frozen = COUNTS.copy()
    frozen.flags.writeable = False
    strided = np.repeat(COUNTS[::-1], 2, axis=1)[::-1, ::2]
    typed = [COUNTS.astype(kind) for kind in ("u1", "u2", "i4", "f4", "f2", ">u2", ">f4")]
    for counts in (*typed, frozen, strided, np.asfortranarray(COUNTS), COUNTS.tolist()):
        image = pa.denoise(counts, SMALL).image
        assert image.dtype == np.float32 and (image == expected).all()
        assert np.array_equal(counts, COUNTS)
    assert expected.mean() == pytest.approx(COUNTS.mean(), rel=0.01)
    wide = pa.denoise(torch.tensor(COUNTS).double(), SMALL).image
    assert wide.dtype == torch.float64
    np.testing.assert_allclose(wide, expected, atol=0.05)


@pytest.mark.parametrize("preset", ["default", "smooth"])
def test_negative_zero_is_zero(preset):
    """Rounding leaves it in an image, and so does multiplying by a mask."""
    config, results = {"base": preset, "constraints": {"scales": "1-4"}}, []
    for zero in (0.0, -0.0):
        counts = np.where(np.eye(12, 16), zero, COUNTS[:12, :16])
        maps = {"exposure": np.where(np.eye(12, 16, 9), zero, 1), "background": zero * counts}
        results.append(pa.denoise(counts, config, **maps).image)
        assert not pa.audit(counts, np.where(counts, counts, 25), config, **maps).passed
    np.testing.assert_array_equal(*results)


def extremes():
    zeros = np.zeros((40, 40), int)
    photon, hot = zeros.copy(), reference.draw(zeros + 0.2)
    photon[7, 9], hot[20, 20] = 1, 65535
    return {
        "zeros": zeros,
        "one photon": photon,
        "sparse": reference.draw(zeros + 0.02),
        "hot pixel": hot,
        "huge": reference.draw(reference.scene((40, 40), 1e9)),
        "1 x 1": np.array([[5]]),
        "1 x 17": reference.draw(reference.scene((1, 17))),
        "17 x 1": reference.draw(reference.scene((17, 1))),
        "33 x 47": COUNTS,
    }


@pytest.mark.parametrize("preset", ["default", "smooth", "sobolev"])
@pytest.mark.parametrize("name", extremes())
def test_extreme_images_get_a_feasible_result(name, preset):
    counts = extremes()[name]
    assert_feasible(
        counts, pa.denoise(counts, {"base": preset, **SMALL}), 5 * (preset == "sobolev")
    )


@given(
    st.integers(1, 30),
    st.integers(1, 30),
    st.floats(-2, 6),
    st.sampled_from(["nonlocal", "tv", "l2"]),
)
def test_any_small_image_gets_a_feasible_result(height, width, decade, kind):
    counts = reference.draw(reference.scene((height, width), 10**decade), height)
    result = pa.denoise(counts, {"objective": {"kind": kind}, "constraints": {"scales": "1-6"}})
    assert_feasible(counts, result, sides=range(1, 7))


def test_each_plane_of_a_stack_is_solved_on_its_own():
    stack = np.stack([COUNTS, 0 * COUNTS, reference.draw(reference.scene((33, 47), 2))])[None]
    result = pa.denoise(stack, "smooth")
    assert result.converged.shape == result.gap.shape == (1, 3) and result.converged.all()
    for plane in range(3):
        alone = pa.denoise(stack[0, plane], "smooth")
        assert (alone.image == result.image[0, plane]).all()
        assert alone.history == result.history[0, plane]
        assert (type(alone.gap), type(alone.violated), type(alone.converged)) == (float, int, bool)


@pytest.mark.parametrize("preset", ["default", "smooth", "sobolev"])
def test_missing_pixels_are_not_zeros(preset):
    counts = reference.draw(np.full((48, 48), 40.0))
    hole = np.zeros(counts.shape, bool)
    hole[18:30, 18:30] = True
    config = {"base": preset, "padding": 0, **SMALL}
    image = pa.denoise(np.where(hole, np.nan, counts).astype("f4"), config).image
    assert (np.isnan(image) == hole).all()
    assert np.nanmean(image[16:32, 16:32]) > 0.95 * np.nanmean(image)
    for same in (
        pa.denoise(counts, config, mask=hole),
        pa.denoise(counts, config, exposure=~hole),
        pa.denoise(np.ma.masked_array(counts, hole), config),
    ):
        np.testing.assert_array_equal(same.image, image)
    assert np.isnan(pa.denoise(np.full((9, 9), np.nan), config).image).all()


@pytest.mark.parametrize(
    ("counts", "cause"),
    [
        (np.array([[1, np.inf]]), "infinite"),
        (np.zeros((0, 4)), "empty"),
        (np.ones((3, 3), complex), "complex"),
        (torch.ones(3, 3, dtype=torch.complex64), "complex"),
        (np.array([["a"]]), "text"),
        (np.float64(5), r"\(\.\.\., H, W\)"),
        ("counts.tif", "read_image"),
        (np.full((3, 3), 1e30), "no photon count"),
        (COUNTS[:9, :9] - 25, "negative.*detector.offset and detector.read_noise"),
    ],
)
def test_unusable_values_name_their_cause(counts, cause):
    with pytest.raises(pa.InputError, match=cause):
        pa.denoise(counts)


def test_a_few_negative_values_count_as_zero_with_one_warning():
    counts = reference.draw(np.full((2, 20, 20), 3.0))
    counts[:, 0, :8] = -3
    with pytest.warns(
        pa.PoissonWarning, match="2% .*detector.offset and detector.read_noise"
    ) as heard:
        image = pa.denoise(counts, "smooth").image
    assert len(heard) == 1 and heard[0].filename == __file__
    assert (image == pa.denoise(counts.clip(0), "smooth").image).all()


@pytest.mark.parametrize("values", [COUNTS / COUNTS.max(), COUNTS * 1.37])
def test_scaled_counts_get_their_gain_without_a_warning(values):
    result = pa.denoise(np.stack([values, values]), "smooth")
    assert result.converged.all() and not result.notes
    assert result.gain == pytest.approx(values.max() / COUNTS.max(), rel=0.5)


def test_more_detail_switches_the_guarantee_off():
    truth = reference.scene((33, 47), 60)
    plain = pa.denoise(COUNTS, "smooth")
    detailed = pa.denoise(COUNTS, {"base": "smooth", "constraints": {"detail": 2}})
    assert plain.guaranteed and not detailed.guaranteed
    assert detailed.quantile == pytest.approx(plain.quantile - 2)
    assert reference.psnr(detailed.image, truth) > reference.psnr(plain.image, truth)
    assert not pa.denoise(COUNTS, {"base": "smooth", "constraints": {"quantile": 0}}).guaranteed
    with pytest.raises(pa.InputError, match="constraints.detail"):
        pa.denoise(COUNTS, {"constraints": {"detail": 9}})


@pytest.mark.parametrize("limit", ["max_pixels", "max_planes", "max_regions"])
def test_limits_are_named(limit):
    with pytest.raises(pa.InputError, match=f"limits.{limit}"):
        pa.denoise(np.ones((3, 4, 4)), {"base": "almr", "limits": {limit: 2}})
