"""What a run may replace, and what it goes on from."""

import json
import shutil

import numpy as np
import pytest
import reference
from commands import QUICK, ROOT, run

import poisson_alm as pa

COUNTS = reference.draw(reference.scene((10, 12)))


@pytest.mark.parametrize("suffix", ["tif", "fits", "mrc", "npy", "png", "h5", "zarr"])
def test_a_file_is_replaced_only_if_a_run_wrote_it(tmp_path, suffix):
    pa.write_image(raw := tmp_path / f"raw.{suffix}", COUNTS)
    for _ in range(2):
        assert run("denoise", raw, clean := tmp_path / f"clean.{suffix}", *QUICK).exit_code == 0
    result = run("denoise", clean, raw, *QUICK)
    assert result.exit_code == 2 and "swapped" in result.output
    assert (pa.read_image(raw).data == COUNTS).all()
    assert run("denoise", clean, raw, *QUICK, "--gain", 1, "--overwrite").exit_code == 0
    assert (pa.read_image(raw).data != COUNTS).any()


def test_swapped_folders_are_refused_before_any_work(tmp_path):
    for name in ("raw/b.npy", "clean/a.npy", "clean/b.npy"):
        pa.write_image(tmp_path / name, COUNTS)
    arguments = ("denoise", tmp_path / "clean", tmp_path / "raw", *QUICK)
    result = run(*arguments)
    assert result.exit_code == 2 and "--overwrite" in result.output
    assert [path.name for path in (tmp_path / "raw").iterdir()] == ["b.npy"]
    assert (np.load(tmp_path / "raw/b.npy") == COUNTS).all()
    assert run(*arguments, "--overwrite").exit_code == 0


def test_files_that_are_not_read_are_counted_by_kind(tmp_path):
    pa.write_image(tmp_path / "in/a.tif", COUNTS)
    for name in ("a.dm4", "b.dm4", "c.dcm", "notes.txt"):
        (tmp_path / "in" / name).write_bytes(bytes(64))
    output = run("denoise", tmp_path / "in", tmp_path / "out", *QUICK).output
    assert "left out 2 .dm4 files" in output and "left out 1 .dcm file" in output
    assert output.splitlines()[-1].startswith("1 of 1 images passed, and 3 other files were")
    stored = json.loads((tmp_path / "out/poisson_alm_run.json").read_text())
    assert stored["left_out"] == ["a.dm4", "b.dm4", "c.dcm"]


def test_other_settings_redraw_previews_and_the_sheet(tmp_path):
    pa.write_image(tmp_path / "in/a.npy", COUNTS)
    arguments = ("denoise", tmp_path / "in", tmp_path / "out", *QUICK)
    run(*arguments, "--preview", "--html")
    pictures = [tmp_path / "out" / name for name in ("a.npy.preview.png", "poisson_alm_run.html")]
    before = [path.read_bytes() for path in pictures]
    run(*arguments, "--set", "constraints.alpha=0.9")
    assert all(path.read_bytes() != old for path, old in zip(pictures, before, strict=True))


@pytest.mark.parametrize(
    ("folder", "settings"),
    [("v1/default", ("--set", "objective.kind=nonlocal")), ("v2/run", QUICK)],
)
def test_an_earlier_releases_folder_is_done_again(tmp_path, folder, settings):
    stored = shutil.copytree(ROOT / "tests/fixtures" / folder, tmp_path / "run")
    arguments = ("denoise", stored / "in", stored / "results")
    result = run(*arguments, *settings)
    assert result.exit_code == 0 and "already done" not in result.output
    assert "1 of 1 images are already done" in run(*arguments, *settings).output
    pa.write_image(stored / "in/new.npy", COUNTS)
    result = run(*arguments, *QUICK, "--set", "constraints.alpha=0.2")
    assert result.exit_code == 0 and "2 of 2 images passed" in result.output
    assert json.loads((stored / "results/poisson_alm_run.json").read_text())["version"] == 2
