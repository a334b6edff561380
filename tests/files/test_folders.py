import csv
import errno
import json
import os

import numpy as np
import pytest
import reference
from commands import QUICK, run

import poisson_alm as pa
from poisson_alm.io import npy


def fill(folder, *names):
    for seed, name in enumerate(names):
        pa.write_image(folder / name, reference.draw(reference.scene((10 + seed % 3, 12)), seed))


def record(folder):
    stored = json.loads((folder / "poisson_alm_run.json").read_text())
    return {entry["input"]: entry for entry in stored["images"]}


def results(folder):
    paths = (p for p in folder.rglob("*") if p.is_file() and "poisson_alm_run" not in p.name)
    return {path.relative_to(folder).as_posix(): path.stat().st_mtime_ns for path in paths}


def test_junk_is_skipped_and_the_tree_mirrored(tmp_path):
    names = ("A.TIF", "a.tif", "b.png", "b.tif", "b.png.tif", "café 1.npy", "deep/er/c.fits.gz")
    fill(folder := tmp_path / "in", *names)
    for junk in (".DS_Store", "._a.tif", "Thumbs.db", "notes.txt"):
        (folder / junk).write_text("junk")
    (folder / "deep/loop").symlink_to(folder)
    assert run("denoise", folder, tmp_path / "out", *QUICK).exit_code == 0
    renamed = {"a.tif": "a.2.tif", "b.png": "b.png.2.tif"}
    entries = record(tmp_path / "out")
    assert {name: e["output"] for name, e in entries.items()} == {
        n: renamed.get(n, n) for n in names
    }
    assert set(results(tmp_path / "out")) == {entry["output"] for entry in entries.values()}
    for name, entry in entries.items():
        counts, image = (
            pa.read_image(folder / name),
            pa.read_image(tmp_path / "out" / entry["output"]),
        )
        quantile = entry["planes"][0]["quantile"]
        assert reference.violations(counts.data, image.data, quantile, range(1, 5)) == 0
        assert (entry["status"], entry["violated"]) == ("converged", 0) and entry["gap"] <= 0.01


def test_pattern_and_recursion(tmp_path):
    fill(tmp_path / "in", "a.png", "b.npy", "sub/c.png")
    run("denoise", tmp_path / "in", tmp_path / "one", *QUICK, "--pattern", "*.PNG")
    run("denoise", tmp_path / "in", tmp_path / "two", *QUICK, "--no-recursive")
    assert set(results(tmp_path / "one")) == {"a.png.tif", "sub/c.png.tif"}
    assert set(results(tmp_path / "two")) == {"a.png.tif", "b.npy"}


def test_one_bad_file_does_not_stop_the_rest(tmp_path):
    fill(tmp_path / "in", "a.tif", "bad.tif", "c.tif")
    os.truncate(tmp_path / "in/bad.tif", 300)
    result = run("denoise", tmp_path / "in", tmp_path / "out", *QUICK)
    assert result.exit_code == 1 and "bad.tif is damaged" in result.output
    assert set(results(tmp_path / "out")) == {"a.tif", "c.tif"}
    assert record(tmp_path / "out")["bad.tif"]["status"] == "failed"


def test_inputs_are_never_overwritten(tmp_path):
    fill(folder := tmp_path / "in", "a.tif", "in/a.tif")
    (tmp_path / "empty").mkdir()
    (tmp_path / "link").symlink_to(folder)
    before = results(folder)
    for source, output, cause in (
        (tmp_path / "empty", tmp_path / "out", "no image"),
        (tmp_path / "absent", tmp_path / "out.tif", "does not exist"),
        (folder, folder, "never overwritten"),
        (folder, tmp_path / "link", "never overwritten"),
        (folder, tmp_path, "never overwritten"),
        (folder / "a.tif", folder / "a.tif", "never overwritten"),
        (folder / "a.tif", folder, "never overwritten"),
        (folder / "a.tif", tmp_path / "a.jpg", "cannot write"),
    ):
        result = run("denoise", source, output, *QUICK)
        assert result.exit_code == 2 and cause in result.output
    assert results(folder) == before


def test_an_output_inside_the_input_and_the_maps_are_not_read_as_images(tmp_path):
    fill(tmp_path, "a.npy")
    np.save(tmp_path / "mask.npy", np.eye(10, 12))
    for _ in range(2):
        run(
            "denoise",
            tmp_path,
            tmp_path / "out",
            *QUICK,
            "--set",
            f"detector.mask={tmp_path}/mask.npy",
        )
    assert set(results(tmp_path / "out")) == {"a.npy"}
    assert np.isnan(np.load(tmp_path / "out/a.npy")).sum() == 10


def test_a_second_run_redoes_only_what_changed(tmp_path):
    fill(folder := tmp_path / "in", "a.npy", "b.npy", "c.npy", "d.npy")
    np.save(sky := tmp_path / "sky.npy", np.zeros((1, 12)))
    output = tmp_path / "out"

    def redone(*options):
        before = results(output)
        settings = ("--set", f"detector.background={sky}", *options)
        assert run("denoise", folder, output, *QUICK, *settings).exit_code == 0
        return {name for name, time in results(output).items() if before.get(name) != time}

    assert len(redone()) == 4 and not redone()
    times = (folder / "a.npy").stat()
    np.save(folder / "a.npy", np.load(folder / "a.npy") + 1)
    os.utime(folder / "a.npy", ns=(times.st_atime_ns, times.st_mtime_ns))
    (output / "b.npy").unlink()
    os.truncate(output / "c.npy", 200)
    assert redone() == {"a.npy", "b.npy", "c.npy"}
    np.save(sky, np.full((1, 12), 0.1))
    assert len(redone()) == len(redone("--set", "constraints.alpha=0.2")) == 4


def test_a_full_disk_leaves_no_half_written_result(tmp_path, monkeypatch):
    def fill_up(path, *_):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    fill(tmp_path / "in", "a.tif", "b.npy")
    with monkeypatch.context() as patched:
        patched.setattr(npy, "write", fill_up)
        result = run("denoise", tmp_path / "in", tmp_path / "out", *QUICK)
    assert result.exit_code == 1 and "No space" in result.output
    assert set(results(tmp_path / "out")) == {"a.tif"}
    result = run("denoise", tmp_path / "in", tmp_path / "out", *QUICK)
    assert result.exit_code == 0 and "1 of 2 images are already done" in result.output


def test_odd_names_stay_text(tmp_path):
    fill(tmp_path / "in", "=cmd().tif", "<b>[red].tif", "\x1b[2J.tif")
    result = run("denoise", tmp_path / "in", tmp_path / "out", *QUICK, "--html")
    assert "<b>[red].tif" in result.output and "\x1b[2J" not in result.output
    with (tmp_path / "out/poisson_alm_run.csv").open() as file:
        assert {"'=cmd().tif", "<b>[red].tif"} < {row["input"] for row in csv.DictReader(file)}
    page = (tmp_path / "out/poisson_alm_run.html").read_text()
    assert "<b>" not in page and "&lt;b&gt;[red].tif" in page
    assert page.count('src="data:image/png') == page.count("src=") == 6


@pytest.mark.parametrize("content", ['{"format": "poisson_alm run", "version": 3}', "[1"])
def test_a_record_that_cannot_be_read_is_left_alone(tmp_path, content):
    fill(tmp_path / "in", "a.npy")
    (path := tmp_path / "poisson_alm_run.json").write_text(content)
    assert run("denoise", tmp_path / "in", tmp_path, *QUICK).exit_code == 2
    assert path.read_text() == content
