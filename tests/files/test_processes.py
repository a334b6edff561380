"""Real processes, really killed. The Dask cluster is this test's own, on loopback."""

import os
import signal
import subprocess
import sys
import time

import dask.array as da
import numpy as np
import psutil
import pytest
import reference
from commands import QUICK, run, start
from distributed import LocalCluster

import poisson_alm as pa

FILES = 40


def fill(folder, count, shape=(24, 24)):
    folder.mkdir(exist_ok=True)
    for seed in range(count):
        np.save(folder / f"{seed:03}.npy", reference.draw(reference.scene(shape), seed))
    return folder


def contents(folder):
    return {p.name: p.read_bytes() for p in folder.iterdir() if "poisson_alm_run." not in p.name}


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A folder, and the results of an unbroken run."""
    root = tmp_path_factory.mktemp("job")
    assert run("denoise", fill(root / "in", FILES), root / "out", *QUICK).exit_code == 0
    return root / "in", contents(root / "out")


def wait_for_results(output, count=3):
    deadline = time.monotonic() + 120
    while len(list(output.glob("[0-9]*.npy"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_killed_run_goes_on_to_the_same_results(job, tmp_path, workers):
    folder, unbroken = job
    process = start("denoise", folder, tmp_path, *QUICK, "--workers", workers)
    wait_for_results(tmp_path, 5)
    children = psutil.Process(process.pid).children()
    process.kill()
    assert process.wait() == -signal.SIGKILL
    alive = psutil.wait_procs(children, timeout=3)[1]
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive)
    (tmp_path / f".partial-{'0' * 32}.npy").write_text("half")
    result = run("denoise", folder, tmp_path, *QUICK)
    assert result.exit_code == 0 and "already done" in result.output
    assert contents(tmp_path) == unbroken


def test_a_worker_that_dies_costs_one_file(job, tmp_path):
    process = start("denoise", job[0], tmp_path, *QUICK, "--workers", 2)
    wait_for_results(tmp_path)
    children = psutil.Process(process.pid).children()
    next(child for child in children if "spawn_main" in " ".join(child.cmdline())).kill()
    assert process.wait(120) in (0, 1)
    assert len(contents(tmp_path).items() & job[1].items()) >= FILES - 1


def test_a_dask_cluster_gives_the_same_results_though_a_worker_dies(job, tmp_path):
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        process = start(
            "denoise", job[0], tmp_path, *QUICK, "--scheduler", cluster.scheduler_address
        )
        wait_for_results(tmp_path)
        os.kill(cluster.workers[0].pid, signal.SIGKILL)
        assert len(list(tmp_path.glob("*.npy"))) < FILES
        assert process.wait(120) == 0
    assert contents(tmp_path) == job[1]


def test_a_scheduler_without_workers_is_not_waited_for_in_silence(job, tmp_path):
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    waiting = pytest.raises(pa.PoissonWarning, match="has no workers")
    with LocalCluster(n_workers=0, **options) as cluster, waiting:
        pa.denoise_files(job[0], tmp_path, "smooth", scheduler=cluster.scheduler_address)


def test_a_dask_array_is_denoised_lazily():
    counts = reference.draw(np.tile(reference.scene((16, 20)), (3, 1, 1)))
    touched, exposure = [], np.linspace(1, 2, 20)
    source = da.from_array(counts, chunks=(2, 8, 10))
    source = source.map_blocks(lambda chunk: touched.append(1) or chunk, meta=counts[:0])
    lazy = pa.denoise_lazy(source, "smooth", exposure=exposure)
    assert not touched and lazy.dtype == np.float32
    assert (lazy.compute() == pa.denoise(counts, "smooth", exposure=exposure).image).all()


def test_help_and_config_errors_do_not_load_torch():
    program = """
import sys
from poisson_alm.cli import app
for arguments in (["--help"], ["denoise", "--help"], ["denoise", "a", "b", "--set", "paddin=1"]):
    try:
        app(arguments)
    except SystemExit as end:
        print(end.code, "torch" in sys.modules, file=sys.stderr)
"""
    lines = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert [line for line in lines.splitlines() if "error" not in line] == ["0 False"] * 2 + [
        "2 False"
    ]
