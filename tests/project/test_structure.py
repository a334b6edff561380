import ast
import graphlib
import importlib
import os
import re
import shutil
import subprocess
import sys
import traceback

import numpy as np
import pytest
from commands import ROOT, run

import poisson_alm as pa
from poisson_alm.config import Settings
from poisson_alm.pipeline.denoising import Denoise
from poisson_alm.settings import KEYWORDS

LAYERS = (
    "errors notes samples settings verdict _memory _progress _seal _version",
    "_atomic _kernels",
    "config alm",
    "io multiscale",
    "detector estimates objectives optics",
    "projection deconvolution measuring training",
    "pipeline reports",
    "files module network",
    "workflows",
    "cli napari transforms datasets",
    "__init__ __main__",
)
PUBLIC = {
    "": "ALMSettings ALMTrainer AuditReport AugmentedLagrangianLoss Calibration "
    "CheckpointError Config "
    "ConfigError DenoisingNetwork "
    "Image InputError Measurement MultiscaleConstraints MultiscaleLoss PoissonDenoiser "
    "PoissonWarning Region Result Row Status TrainingReport audit calibrate deconvolve "
    "deconvolve_files deconvolve_lazy denoise "
    "denoise_files denoise_lazy load_config measure read_image repair train write_image",
    ".alm": "ALMResult ALMSettings ALMState ALMTrainer AugmentedLagrangianLoss Box LBFGSSolver "
    "Multipliers NAdamSolver Solution Status Subproblem SubproblemSolver",
    ".multiscale": "BoxAverage MultiscaleConstraints MultiscaleLoss Observation RegionSystem "
    "StochasticLoss calibrated_quantile simulate_quantile summed_area_table",
    ".objectives": "Distance L2 Sobolev TotalVariation WaveletL1",
    ".transforms": "Denoise PoissonNoise",
    ".datasets": "CountsFolder",
}


def test_imports_run_one_way():
    rank = {name: row for row, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "poisson_alm").rglob("*.py"):
        parts = path.relative_to(ROOT / "poisson_alm").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
                text = ast.unparse(node)
                assert not any(name in text for name in ("poisson_alm", "bm3d", "deepinv")), path
            elif isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                for name in {name.split(".")[0] for name in names} - {parts[0]}:
                    assert rank[name] < rank[parts[0]], f"{path} imports {name}"


def test_no_module_imports_itself_through_others():
    imports = {}
    for path in (ROOT / "poisson_alm").rglob("*.py"):
        nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        imports[path] = set()
        for node in (node for node in nodes if node.level):
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in (alias.name for alias in node.names):
                homes = (base / f"{name}.py", base.with_suffix(".py"), base / "__init__.py")
                imports[path].add(next(home for home in homes if home.exists()))
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_the_map_of_the_code_shows_the_layers():
    rows = re.findall(r"^\| (\d+) \| (.*?) \|", (ROOT / "docs/code.md").read_text(), re.M)
    shown = [(int(row), name) for row, names in rows for name in re.findall(r"`(\w+)", names)]
    assert sorted(shown) == sorted((n, x) for n, row in enumerate(LAYERS, 1) for x in row.split())


@pytest.mark.parametrize("part", PUBLIC)
def test_public_names_are_deliberate(part):
    module = importlib.import_module(f"poisson_alm{part}")
    assert sorted(module.__all__) == PUBLIC[part].split()
    assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_the_package_and_its_reader_import_neither_napari_nor_qt():
    program = (
        "import sys, poisson_alm as pa, poisson_alm.napari.reader; pa.denoise;"
        "print([n for n in sys.modules if n.split('.')[0] in ('napari', 'qtpy', 'PySide6')])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "poisson_alm", tmp_path / "poisson_alm", ignore=ignore)
    # A file in the folder's place stops even root, whom permissions would not.
    (blocked := package / "multiscale/__pycache__").touch()
    environment = {**os.environ, "HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    environment.pop("NUMBA_CACHE_DIR", None)
    program = (
        "import numpy, poisson_alm.multiscale.table_kernels as k;"
        "print(k.__file__, k.summed_area_table(numpy.ones((2, 3)))[-1, -1])"
    )
    output = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=environment)
    assert output.decode().split() == [str(package / "multiscale/table_kernels.py"), "6.0"]


def test_files_stored_by_version_1_still_open(tmp_path):
    stored = shutil.copytree(ROOT / "tests/fixtures/v1", tmp_path / "v1")
    config = pa.load_config(stored / "config.yaml")
    assert (config.objective.kind, config.constraints.sides) == ("tv", (1, 2, 3, 4))
    result = run("denoise", stored / "in", stored / "results", "--config", stored / "config.yaml")
    assert result.exit_code == 0 and "1 of 1 images passed" in result.output

    counts = np.load(stored / "in/counts.npy")
    for name, settings in (
        ("working_set", []),
        ("nadam", ["solver.kind=nadam", "objective.kind=l2"]),
    ):
        seen, resumed = [], pa.load_config(config, [*settings, "solver.steps=30"])
        result = pa.denoise(
            counts, resumed, checkpoint=stored / f"{name}.pt", callbacks=[seen.append]
        )
        assert seen[0].iteration == 2 and result.converged and result.violated == 0


@pytest.mark.parametrize("script", sorted((ROOT / "scripts").rglob("*.py")), ids=lambda p: p.stem)
def test_every_script_imports(script):
    name = ".".join(script.relative_to(ROOT / "scripts").with_suffix("").parts)
    assert importlib.import_module(name.removesuffix(".__init__")).__doc__


def test_few_frames_lie_between_the_command_and_the_operation(tmp_path, monkeypatch):
    def spy(self, chunk):
        frames.extend(
            frame.name for frame in traceback.extract_stack() if package in frame.filename
        )
        return original(self, chunk)

    frames, original, package = [], Denoise.__call__, str(ROOT / "poisson_alm")
    monkeypatch.setattr(Denoise, "__call__", spy)
    pa.write_image(tmp_path / "in/a.tif", np.ones((8, 8)))
    assert run("denoise", tmp_path / "in", tmp_path / "out").exit_code == 0
    assert len(["main", *frames, "__call__"]) <= 10


def test_every_setting_with_a_keyword_is_typed():
    assert Settings.__annotations__.keys() == KEYWORDS.keys()
