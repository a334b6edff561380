import json
import re
import sys

import numpy as np
import pytest
import reference
from commands import QUICK, run

import poisson_alm as pa


@pytest.fixture
def files(tmp_path):
    truth = reference.scene((30, 36), 100)
    np.save(tmp_path / "counts.npy", reference.draw(truth))
    truth[4:8, 25:29] += 80
    pa.write_image(tmp_path / "candidate.tif", truth)
    return tmp_path / "counts.npy", tmp_path / "candidate.tif"


def test_audit_repair_and_audit_again(files, tmp_path):
    result = run("audit", *files, "--json", tmp_path / "a.json", "--figure", tmp_path / "a.png")
    assert result.exit_code == 1 and "too bright" in result.output
    worst = json.loads((tmp_path / "a.json").read_text())["regions"][0]
    assert [worst[key] for key in ("top", "left", "height", "width")] == [4, 25, 4, 4]
    colours = pa.read_image(tmp_path / "a.png").data[..., :3]
    assert (colours == (0xFF, 0x55, 0x33)).all(axis=-1).any()
    assert run("repair", *files, tmp_path / "repaired.fits").exit_code == 0
    result = run("audit", files[0], tmp_path / "repaired.fits")
    assert result.exit_code == 0 and "passed: no region" in result.output


def test_repair_is_weighted_on_request(files, tmp_path):
    assert run("repair", *files, tmp_path / "b.npy", "--weighted").exit_code == 0
    arrays, written = [pa.read_image(path).data for path in files], np.load(tmp_path / "b.npy")
    assert (written == pa.repair(*arrays, weighted=True).image).all()
    assert (written != pa.repair(*arrays).image).any()


def test_unusable_arguments_exit_2(files, tmp_path):
    np.save(tmp_path / "small.npy", np.ones((3, 3)))
    for arguments, cause in (
        (("audit", files[0], tmp_path / "small.npy"), "shape"),
        (("audit", *files, "--json", files[0]), "never overwritten"),
        (("repair", *files, files[1]), "never overwritten"),
        (("repair", files[0], tmp_path / "small.npy", tmp_path / "b.npy"), "shape"),
        (("denoise", files[0], tmp_path / "b.npy", "--config", "smoth"), "'smooth'"),
        (("denoise", files[0], tmp_path / "b.npy", "--checkpoint", files[1]), "checkpoint"),
    ):
        result = run(*arguments)
        assert result.exit_code == 2 and cause in result.output
    assert not (tmp_path / "b.npy").exists()


def test_each_estimated_gain_of_a_stack_is_printed(tmp_path):
    counts = reference.draw(np.tile(np.linspace(5, 200, 128), (128, 1)))
    np.save(tmp_path / "a.npy", np.stack([2 * counts, 20 * counts]))
    paths = (tmp_path / "a.npy", tmp_path / "b.npy")
    output = run("denoise", *paths, "--set", "detector.gain=auto").output
    gains = re.findall(r"estimated gain (\S+)", output)
    assert list(map(float, gains)) == pytest.approx([2, 20], rel=0.1)


def test_an_early_stop_exits_1_and_still_writes(files, tmp_path):
    early = ("--set", "solver.max_iterations=1", "--set", "solver.steps=2")
    result = run("denoise", files[0], tmp_path / "b.npy", *QUICK, *early, "--preview")
    assert result.exit_code == 1 and "iteration limit, and no region disagrees" in result.output
    assert result.output.splitlines()[-1].startswith("The result is unfinished")
    assert run("audit", files[0], tmp_path / "b.npy", *QUICK).exit_code == 0
    assert (tmp_path / "b.npy.preview.png").exists()
    assert b"not certified: the solver stopped" in (tmp_path / "b.npy").read_bytes()


def test_the_last_line_says_what_the_certificate_means(files, tmp_path):
    *_, figures, words = run("denoise", files[0], tmp_path / "b.npy", *QUICK).output.splitlines()
    assert "passed: no region disagrees with the data" in figures
    assert words.startswith("The result fits the measurement") and "does not prove" in words


def test_a_stack_passes_the_audit_though_a_plane_alone_would_not(tmp_path):
    truth = np.tile(reference.scene((12, 12)), (30, 1, 1))
    np.save(tmp_path / "counts.npy", reference.draw(truth))
    np.save(tmp_path / "truth.npy", truth)
    result = run("audit", tmp_path / "counts.npy", tmp_path / "truth.npy", *QUICK)
    assert result.exit_code == 0 and "passed as a whole stack" in result.output


def test_an_empty_setting_and_a_report_that_cannot_be_written_exit_2(files):
    result = run("audit", *files, *QUICK, "--set", "detector.mask=")
    assert result.exit_code == 2 and "has no value" in result.output
    for option, name in (("--json", "a.json"), ("--figure", "a.png")):
        result = run("audit", *files, *QUICK, option, files[0] / name)
        assert result.exit_code == 2 and "cannot be written" in result.output


def test_missing_dask_gives_the_line_that_installs_it(files, tmp_path, monkeypatch):
    for library in ("dask", "distributed"):
        monkeypatch.setitem(sys.modules, library, None)
    line = 'pip install "poisson_alm[dask]"'
    result = run("denoise", files[0], tmp_path / "out.npy", "--scheduler", "unused")
    assert result.exit_code == 2 and line in result.output
    with pytest.raises(ImportError, match=re.escape(line)):
        pa.denoise_lazy(np.ones((4, 4)))


@pytest.mark.parametrize(
    ("kind", "name"), [("cells", "a.tif"), ("stack", "a.tif"), ("stars", "a.fits")]
)
def test_a_sample_is_written_with_its_axes_and_replaces_nothing(tmp_path, kind, name):
    assert run("sample", path := tmp_path / name, "--kind", kind).exit_code == 0
    image = pa.read_image(path)
    assert image.axes == ("ZYX" if kind == "stack" else "YX") and not image.metadata["result"]
    assert pa.calibrate(image).gain == 1 and image.data.max() > 8
    assert run("sample", path).exit_code == 2
