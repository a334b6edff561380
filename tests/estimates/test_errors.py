import numpy as np
import pytest
import reference
import tifffile
from commands import run

import poisson_alm as pa
from poisson_alm.estimates.learned import errors
from poisson_alm.samples import cells, stars


def coverage(result, truth):
    return np.nanmean(
        np.where(
            np.isnan(result.image), np.nan, np.abs(result.image - truth) < 1.645 * result.error
        )
    )


@pytest.mark.parametrize("peak", [2, 300])
@pytest.mark.parametrize("scene", [cells, stars])
def test_the_truth_lies_within_the_errors_about_nine_times_in_ten(scene, peak):
    truth = peak * scene(128)
    result = pa.denoise(reference.draw(truth), "fast", error=True)
    assert 0.78 < coverage(result, truth) < 0.995
    assert result.error.mean() < np.sqrt(truth).mean()


def test_linked_planes_have_smaller_errors_in_a_cameras_units_and_none_where_missing():
    truth, random = np.stack([10 * cells(48)] * 8), np.random.default_rng(0)
    values = 3 * random.poisson(truth) + random.normal(100, 2, truth.shape)
    values[:, 5] = np.nan
    camera = {"gain": 3, "offset": 100, "read_noise": 2, "error": True}
    alone, linked = (pa.denoise(values, "fast", along=along, **camera) for along in (None, 0))
    assert np.array_equal(np.isnan(linked.error), np.isnan(values))
    assert np.nanmean(linked.error) < 0.85 * np.nanmean(alone.error)
    assert all(0.75 < coverage(result, 3 * truth + 100) < 0.99 for result in (alone, linked))


def test_bands_leave_no_trace_and_the_image_is_the_same(monkeypatch):
    counts = reference.draw(10 * cells(201)[:, :31])
    whole = pa.denoise(counts, "fast", error=True)
    monkeypatch.setattr(errors, "_BAND", 64)
    np.testing.assert_allclose(pa.denoise(counts, "fast", error=True).error, whole.error, rtol=0.02)
    plain = pa.denoise(counts, "fast")
    assert plain.error is None and np.array_equal(plain.image, whole.image)
    with pytest.raises(pa.ConfigError, match="fast, default and best"):
        pa.denoise(counts, "smooth", error=True)


def test_the_command_writes_the_map_beside_the_result_with_its_calibration(tmp_path):
    counts = reference.draw(np.stack([[8 * cells(24)] * 2] * 3)).astype("u2")
    (raw := tmp_path / "raw").mkdir()
    tifffile.imwrite(
        raw / "a.tif",
        counts,
        imagej=True,
        resolution=(4, 4),
        metadata={"axes": "ZCYX", "unit": "um"},
    )
    command = ("denoise", raw, tmp_path / "out", "--preset", "fast")
    run(*command)
    assert "already done" not in run(*command, "--error", "--preview").output
    stored = pa.read_image(tmp_path / "out/a.error.tif")
    assert stored.axes == "ZCYX" and stored.metadata["pixel_sizes"]["X"].size == 0.25
    np.testing.assert_array_equal(
        stored.data, pa.denoise(pa.read_image(raw / "a.tif"), "fast", error=True).error
    )
    run(*command, "--gain", 2)  # a map that is there does not go stale
    assert not np.array_equal(pa.read_image(tmp_path / "out/a.error.tif").data, stored.data)
