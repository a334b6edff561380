"""The one rule for what may be replaced, and files that are damaged."""

import json
import os
import shutil
import zipfile

import h5py
import numpy as np
import pytest
import reference
import torch
import zarr
from commands import QUICK, run
from matplotlib.figure import Figure

import poisson_alm as pa
from poisson_alm._seal import file_hash
from poisson_alm.config import SHIPPED_MODEL
from poisson_alm.projection import identity

COUNTS = reference.draw(reference.scene((16, 16)))


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pa.write_image("raw/a.npy", COUNTS)


def add_labels(path):
    if path.suffix == ".h5":
        with h5py.File(path, "r+") as file:
            file["cells"] = np.ones((16, 16), "f4")
    else:
        zarr.open_group(path, mode="r+").create_array("cells", data=np.ones((16, 16), "f4"))


@pytest.mark.parametrize("name", ["b.h5", "b.zarr"])
@pytest.mark.parametrize("moved", [False, True])
def test_what_a_user_adds_to_a_result_stays(name, moved, tmp_path):
    pa.write_image(f"in/{name}", COUNTS)
    assert run("denoise", "in", "out", *QUICK).exit_code == 0
    folder = shutil.move("out", "elsewhere") if moved else "out"  # where the cache knows nothing
    add_labels(result := tmp_path / folder / name)
    before = file_hash(result)
    assert "already done" in run("denoise", "in", folder, *QUICK).output
    for arguments in (("in", folder, "--gain", 2), (f"in/{name}", result)):
        refused = run("denoise", *arguments, *QUICK)
        assert refused.exit_code == 2 and "changed since" in refused.output
    assert file_hash(result) == before
    assert run("denoise", "in", folder, *QUICK, "--overwrite").exit_code == 0
    assert file_hash(result) != before


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("a.json", ("audit", "raw/a.npy", "raw/a.npy", "--json", "a.json")),
        ("a.csv", ("measure", "raw/a.npy", "a.csv")),
        ("b.npy", ("denoise", "raw/a.npy", "b.npy")),
        ("out/poisson_alm_run.html", ("denoise", "raw", "out", "--html")),
        *(
            (f"a.{kind}", ("measure", "raw/a.npy", "a.csv", "--figure", f"a.{kind}"))
            for kind in ("png", "pdf", "svg", "jpg")
        ),
    ],
)
def test_a_file_is_replaced_only_while_it_is_as_a_run_left_it(name, arguments, tmp_path):
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    if "--figure" in arguments:
        Figure().savefig(path)
    else:
        path.write_text("the user's own")
    for changed in (False, True):
        if changed:
            path.write_bytes(path.read_bytes() + b"\n")
        before = path.read_bytes()
        assert run(*arguments, *QUICK).exit_code == 2 and path.read_bytes() == before
        assert run(*arguments, *QUICK, "--overwrite").exit_code == 0
        assert run(*arguments, *QUICK).exit_code == 0


def test_inputs_links_and_pipes_are_refused_even_with_overwrite(tmp_path):
    pa.write_image("data.h5", COUNTS)
    with h5py.File("master.h5", "w") as file:
        file["data"] = h5py.ExternalLink("data.h5", "data")
    (tmp_path / "job.yaml").write_text("base: smooth")
    os.mkfifo("pipe")
    audit = ("audit", "raw/a.npy", "raw/a.npy")
    for arguments, cause in (
        (("denoise", "master.h5", "data.h5"), "is an input"),
        ((*audit, "--config", "job.yaml", "--json", "job.yaml"), "is an input"),
        (("train", "raw", "job.yaml", "--config", "job.yaml"), "is an input"),
        ((*audit, "--json", "pipe"), "pipe"),
        (("denoise", "raw/a.npy", "b.npy", "--checkpoint", "pipe"), "pipe"),
    ):
        refused = run(*arguments, "--overwrite")
        assert refused.exit_code == 2 and cause in refused.output
    assert (tmp_path / "pipe").is_fifo() and (pa.read_image("data.h5").data == COUNTS).all()


def test_an_output_that_is_a_link_stays_one(tmp_path):
    (tmp_path / "link.npy").symlink_to("target.npy")
    assert run("denoise", "raw/a.npy", "link.npy", *QUICK).exit_code == 0
    assert (tmp_path / "link.npy").is_symlink() and np.load("target.npy").shape == COUNTS.shape


def test_a_finished_model_is_not_trained_over():
    shutil.copy(SHIPPED_MODEL, "model.pt")
    with pytest.raises(pa.InputError, match="finished model"):
        pa.train(np.tile(COUNTS, (3, 3)), "model.pt", minutes=1e-4)
    counts = reference.draw(reference.scene((48, 48)))
    assert pa.train(counts, "model.pt", minutes=1e-4, overwrite=True, gain=1).steps


def zero_a_block(path):
    entry = max(zipfile.ZipFile(path).infolist(), key=lambda entry: entry.file_size)
    with open(path, "r+b") as file:
        file.seek(entry.header_offset + 512)
        file.write(bytes(256))


def test_a_damaged_checkpoint_or_model_is_refused():
    pa.denoise(COUNTS, "smooth", checkpoint="state.pt")
    for path in ("state.pt", shutil.copy(SHIPPED_MODEL, "model.pt")):
        zero_a_block(path)
    with pytest.raises(pa.CheckpointError, match="damaged"):
        pa.denoise(COUNTS, "smooth", checkpoint="state.pt")
    good = torch.load(SHIPPED_MODEL, weights_only=True)
    huge = {name: torch.full_like(value, 6e4) for name, value in good["weights"].items()}
    for change in (None, {"weights": huge}, {"weights": {1: 2}}, {"version": torch.ones(2)}):
        if change:
            torch.save(good | change, "model.pt")
        with pytest.raises(pa.InputError, match="damaged"):
            pa.denoise(COUNTS, {"objective": {"model": "model.pt"}})


def test_the_certificate_comes_from_a_scan_and_not_from_a_checkpoint():
    pa.denoise(COUNTS, "smooth", checkpoint="state.pt")
    stored = torch.load("state.pt", weights_only=True)
    stored["loss"]["_extra_state"]["best"] = torch.zeros(COUNTS.shape, dtype=torch.float64)
    torch.save(stored, "state.pt")
    result = pa.denoise(COUNTS, "smooth", checkpoint="state.pt")
    assert result.violated == reference.violations(COUNTS, result.image, result.quantile) == 0


def test_a_checkpoint_knows_the_shipped_weights(monkeypatch):
    expected = pa.denoise(COUNTS, checkpoint="state.pt").image
    stored = torch.load("state.pt", weights_only=True)
    assert stored["problem"].endswith(file_hash(SHIPPED_MODEL))
    torch.save(stored | {"problem": stored["problem"].split()[0]}, "second_release.pt")
    assert (pa.denoise(COUNTS, checkpoint="second_release.pt").image == expected).all()
    monkeypatch.setattr(identity, "model_hash", lambda path: "other")
    with pytest.warns(pa.PoissonWarning, match="earlier estimate"):
        assert pa.denoise(COUNTS, checkpoint="state.pt").converged


def test_audit_and_repair_take_folders(tmp_path):
    pa.write_image("raw/deep/b.png", COUNTS.T)
    assert run("denoise", "raw", "clean", *QUICK).exit_code == 0
    assert "2 of 2 images passed" in run("audit", "raw", "clean", *QUICK).output
    np.save("clean/a.npy", 3.0 * COUNTS)
    assert run("audit", "raw", "clean", *QUICK, "--json", "a.json", "--figure", "f").exit_code == 1
    files = json.loads((tmp_path / "a.json").read_text())["files"]
    assert {name: report["passed"] for name, report in files.items()} == {
        "a.npy": False,
        "deep/b.png": True,
    }
    assert (tmp_path / "f/deep/b.png.png").exists() and not list(tmp_path.glob(".*"))
    assert run("repair", "raw", "clean", "repaired", *QUICK).exit_code == 0
    assert run("audit", "raw", "repaired", *QUICK).exit_code == 0
    np.save("clean/a.npy", 2.0 * COUNTS)
    assert "1 of 2 images are already" in run("repair", "raw", "clean", "repaired", *QUICK).output


def test_measure_goes_on_after_an_interruption_and_takes_workers(tmp_path, monkeypatch):
    from poisson_alm.workflows import measure as measuring

    def interrupted(task, workers):
        if task.name == "b.npy":
            raise KeyboardInterrupt
        return original(task, workers)

    original = measuring.work
    pa.write_image("raw/b.npy", COUNTS.T)
    with monkeypatch.context() as patched:
        patched.setattr(measuring, "work", interrupted)
        assert run("measure", "raw", "one.csv").exit_code == 130
    assert "1 of 2 images are already done" in run("measure", "raw", "one.csv").output
    assert run("measure", "raw", "two.csv", "--workers", 2).exit_code == 0
    one, two = ((tmp_path / name).read_text() for name in ("one.csv", "two.csv"))
    assert one == two and "a.npy" in one and "b.npy" in one and not list(tmp_path.glob(".*"))
