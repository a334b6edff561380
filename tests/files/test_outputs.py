"""What outputs say of their verdict and of their user, and how they are replaced."""

import errno
import gzip
import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest
import reference
import tifffile
from astropy.io import fits
from commands import QUICK, ROOT, run
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import poisson_alm as pa
from poisson_alm import _atomic, _seal, samples
from poisson_alm.pipeline.denoising import Denoise
from poisson_alm.reports import figures
from poisson_alm.workflows import images

COUNTS = reference.draw(reference.scene((16, 16)))
SUFFIXES = ("tif", "ome.tif", "fits", "fits.gz", "fits.fz", "mrc", "npy", "png", "h5", "zarr")


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pa.write_image("raw/a.tif", COUNTS)


def camera(gain, seed=0):
    random = np.random.default_rng(seed)
    values = gain * random.poisson(40 * samples.cells(96) + 1) + random.normal(100, 2, (96, 96))
    return values.round().astype("u2")


def all_bytes(path):
    content = b"".join(file.read_bytes() for file in _seal.files_in(Path(path)))
    return gzip.decompress(content) if str(path).endswith(".gz") else content


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_result_carries_its_verdict_and_its_proof_through_a_move(suffix):
    np.save("frame.npy", camera(4))
    wrong = ("--gain", 80, "--offset", 100, "--read-noise", 2)
    assert run("denoise", "frame.npy", f"here/b.{suffix}", *QUICK, *wrong).exit_code == 1
    moved = Path(shutil.move("here", "there"), f"b.{suffix}")
    assert b"not certified" in all_bytes(moved)
    assert run("denoise", "raw/a.tif", moved, *QUICK).exit_code == 0
    assert b"passed: no region" in all_bytes(moved) and b"not certified" not in all_bytes(moved)
    if suffix == "png":
        Image.open(moved).verify()  # its chunks' CRCs
    edited = max(_seal.files_in(moved), key=lambda file: file.stat().st_size)
    edited.write_bytes(edited.read_bytes()[:-1] + b"\1")
    before = _seal.file_hash(moved)
    assert run("denoise", "raw/a.tif", moved, *QUICK).exit_code == 2
    assert _seal.file_hash(moved) == before


@given(st.binary(max_size=200), st.binary(max_size=200), st.integers(0, 500), st.integers(40, 99))
def test_a_seal_notices_any_changed_byte_wherever_the_blocks_end(before, after, place, block):
    path = Path(os.environ["POISSON_ALM_CACHE"], "sealed")
    path.write_bytes(before + _seal.BLANK.encode() + after)
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(_seal, "_BLOCK", block)
        _seal.seal(path)
    content = bytearray(path.read_bytes())
    assert _seal.is_sealed(path) and content.startswith(before) and content.endswith(after)
    content[place % len(content)] ^= 1
    path.write_bytes(content)
    assert not _seal.is_sealed(path)


def test_every_front_end_gives_one_verdict_for_each_channel_by_its_name(monkeypatch):
    titles = []
    monkeypatch.setattr(figures, "save", lambda figure, *_: titles.append(figure.get_suptitle()))
    names = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}}
    os.mkdir("in")
    tifffile.imwrite("in/c.ome.tif", np.stack([camera(4), camera(9)]), metadata=names)
    said = run("denoise", "in", "out", "-c", "fast", "--html", "--preview")
    [entry] = json.loads(Path("out/poisson_alm_run.json").read_text())["images"]
    page, header = (
        Path("out/poisson_alm_run.html").read_text(),
        all_bytes("out/c.ome.tif").decode("latin-1"),
    )
    assert said.exit_code == 0 and "warning" not in said.output and "optimum" not in said.output
    assert [one["gain"] for one in entry["cameras"]] == pytest.approx([4, 9], rel=0.15)
    for text in (said.output, page, header, entry["verdict"]):
        for name, one in zip(("DAPI", "GFP"), entry["cameras"], strict=True):
            assert f"channel {name}: estimated gain {one['gain']:.3g}" in text
    assert "detector.gain=1" not in page and titles[0].endswith(
        "passed: no region disagrees with the data"
    )
    wrong = {"gain": np.array([4, 200.0])[:, None, None] * np.ones((96, 96)), "offset": 100}
    with pytest.warns(pa.PoissonWarning, match="^channel GFP: the noise check failed"):
        result = pa.denoise(pa.read_image("in/c.ome.tif"), "fast", read_noise=2, **wrong)
    assert result.certified.tolist() == [True, False] and result.converged.all()


def test_edits_survive_a_move_and_a_failed_rerun():
    run("denoise", "raw", "old/clean", *QUICK), run("measure", "raw", "old/spots.csv")
    os.rename("old", "new")
    assert run("measure", "raw", "new/spots.csv").exit_code == 0
    tifffile.memmap("new/clean/a.tif", mode="r+")[0] = 777
    with open("new/spots.csv", "a") as table:
        table.write("checked by eye\n")
    assert "already done" in run("denoise", "raw", "new/clean", *QUICK).output
    assert run("denoise", "raw", "new/clean", "-c", "fast").exit_code == 2
    assert run("measure", "raw", "new/spots.csv").exit_code == 2
    assert tifffile.imread("new/clean/a.tif")[0, 0] == 777
    assert "checked by eye" in Path("new/spots.csv").read_text()


def test_a_users_plot_under_a_previews_name_stays():
    from matplotlib.figure import Figure

    Figure().savefig(plot := Path("b.tif.preview.png"))
    before = plot.read_bytes()
    assert run("denoise", "raw/a.tif", "b.tif", *QUICK).exit_code == 0
    assert run("denoise", "raw/a.tif", "b.tif", *QUICK, "--preview").exit_code == 2
    assert plot.read_bytes() == before


def test_two_runs_share_a_folder_and_its_record(monkeypatch):
    def with_another_run(path, *arguments):
        if path.name == "a.tif":
            with _atomic.atomic_path(Path("out/slow.txt")) as partial:
                partial.write_text("half")
                other = threading.Thread(
                    target=pa.denoise_files, args=("raw", "out", "smooth"), kwargs={"pattern": "b*"}
                )
                other.start(), other.join()
        return original(path, *arguments)

    pa.write_image("raw/b.tif", COUNTS)
    original = images.write_images
    monkeypatch.setattr(images, "write_images", with_another_run)
    pa.denoise_files("raw", "out", "smooth", pattern="a*")
    entries = json.loads(Path("out/poisson_alm_run.json").read_text())["images"]
    assert [entry["input"] for entry in entries] == ["a.tif", "b.tif"]
    assert Path("out/slow.txt").read_text() == "half" and not list(Path("out").glob(".*"))


def test_a_second_run_on_one_result_waits():
    second = threading.Thread(target=pa.denoise_files, args=("raw/a.tif", "b.tif", "smooth"))
    with _atomic.locked(Path("b.tif")):
        second.start(), second.join(1.5)
        assert second.is_alive() and not Path("b.tif").exists()
    second.join()
    assert pa.read_image("b.tif").data.shape == COUNTS.shape


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it kills copies of its process")
def test_a_run_that_is_killed_at_any_line_loses_nothing(tmp_path):
    (tmp_path / "kills").mkdir()
    script = ROOT / "tests/files/killing.py"
    subprocess.run([sys.executable, script, tmp_path / "kills", "60"], check=True, timeout=200)


def test_a_store_survives_an_interrupt_between_its_two_renames(monkeypatch):
    def interrupted(path, target):
        if Path(target).name == "a.zarr":
            raise KeyboardInterrupt
        return os.replace(path, target)

    pa.write_image("a.zarr", COUNTS)
    monkeypatch.setattr(_atomic, "_exchanged", lambda *paths: False)
    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pa.write_image("a.zarr", 2 * COUNTS)
    assert (pa.read_image("a.zarr").data == COUNTS).all() and not list(Path().glob(".*"))


def test_an_input_whose_linked_file_changed_is_done_again():
    pa.write_image("data.h5", COUNTS)
    with h5py.File("raw/master.h5", "w") as file:
        file["data"] = h5py.ExternalLink(os.path.abspath("data.h5"), "data")
    run("denoise", "raw", "out", *QUICK)
    assert "2 of 2 images are already done" in run("denoise", "raw", "out", *QUICK).output
    pa.write_image("data.h5", 3 * COUNTS)
    assert "1 of 2 images are already done" in run("denoise", "raw", "out", *QUICK).output
    assert pa.read_image("out/master.h5").data.mean() > 2 * COUNTS.mean()


def test_results_inside_the_raw_folder_are_left_out():
    run("denoise", "raw", "raw/clean", *QUICK, "--preview")
    run("denoise", "raw/a.tif", "raw/b.npy", *QUICK)
    assert [entry["input"] for entry in pa.denoise_files("raw", "raw/fast", "fast")] == ["a.tif"]


@pytest.mark.parametrize(("name", "mode"), [("b.tif", 0o400), ("b.zarr", 0o700)])
def test_a_private_result_keeps_its_mode(name, mode):
    run("denoise", "raw/a.tif", name, *QUICK)
    os.chmod(name, mode)
    assert run("denoise", "raw/a.tif", name, "-c", "fast").exit_code == 0
    assert os.stat(name).st_mode & 0o777 == mode


def test_no_output_names_a_folder_above_the_working_one(tmp_path, monkeypatch):
    pa.write_image("patient/dark.tif", np.zeros((16, 16)))
    pa.write_image("patient/work/raw/a.fits", COUNTS)
    pa.write_image("patient/work/maps/sky.tif", np.zeros((16, 16)))
    monkeypatch.chdir("patient/work")
    Path("job.yaml").write_text(
        "detector: {gain: 1, offset: ../dark.tif, background: maps/sky.tif}"
    )
    assert run("denoise", "raw", "out", "-c", "job.yaml", "--html").exit_code == 0
    assert b"patient" not in all_bytes("out") and b"maps/sky.tif" in all_bytes("out")
    assert "dark.tif" in str(fits.getheader("out/a.fits")["HISTORY"])


@pytest.mark.parametrize("suffix", ["tif", "fits", "npy", "h5", "zarr"])
@pytest.mark.parametrize("values", [np.pi * COUNTS, 2**40 + COUNTS])
def test_write_image_keeps_every_digit(suffix, values):
    pa.write_image(f"b.{suffix}", values)
    assert (pa.read_image(f"b.{suffix}").data == values).all()
    with pytest.warns(pa.PoissonWarning, match="only float32"):
        pa.write_image("b.mrc", values)


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (RuntimeError("DefaultCPUAllocator: can't allocate memory"), "the memory ran out"),
        (OSError(errno.ENOSPC, "No space left on device"), "No space left"),
    ],
)
def test_a_lack_of_memory_or_space_is_one_line(error, words, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(Denoise, "__call__", fail)
    outcome = run("denoise", "raw/a.tif", "b.tif")
    assert outcome.exit_code == 1 and outcome.output.count("\n") == 1 and words in outcome.output


def test_a_name_in_latin_1_gets_its_pictures():
    shutil.copy("raw/a.tif", os.fsdecode(b"raw/5\xb5m.tif"))
    assert run("denoise", "raw", "out", *QUICK, "--preview", "--html").exit_code == 0
    assert len(list(Path("out").glob("*.preview.png"))) == 2


def test_a_training_that_is_killed_after_its_first_model_goes_on(monkeypatch):
    def killed(*_):
        shutil.copytree("work", "left", dirs_exist_ok=True)
        raise KeyboardInterrupt

    counts = np.tile(COUNTS, (3, 3))
    with pytest.raises(KeyboardInterrupt):
        pa.train(counts, "work/model.pt", minutes=1e-3, progress=killed, gain=1)
    pa.DenoisingNetwork().save("left/model.pt")
    assert pa.train(counts, "left/model.pt", minutes=1e-3, gain=1).steps
    assert os.listdir("left") == ["model.pt"]
