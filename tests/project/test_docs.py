import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
import reference
import yaml
from commands import ROOT, run

import poisson_alm as pa
from poisson_alm.cli.commands import app

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    """The files that the examples name."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    truth = reference.scene((48, 48))
    counts = reference.draw(truth)
    files = dict.fromkeys(("counts.tif", "counts.fits", "raw/a.tif", "raw/b/c.tif"), counts)
    files |= {"candidate.tif": truth, "camera.tif": 4 * counts + 100}
    files["bead.tif"] = 0.5 ** ((np.indices((11, 11)) - 5) ** 2).sum(0)
    files["labels.tif"] = (truth > truth.mean()).astype(np.uint8)
    files |= {"exposure.fits": np.full_like(truth, 100), "background.fits": np.ones_like(truth)}
    for name, values in files.items():
        pa.write_image(name, values)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_as_written_and_links_lead_somewhere(page, workplace, tmp_path):
    text, namespace = page.read_text(), {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(code, namespace)
        elif language == "text" and "import " in code:
            compile(code, page.name, "exec")
        elif language == "yaml":
            (tmp_path / "example.yaml").write_text(code)
            pa.load_config("example.yaml")
        elif language == "sh":
            for line in re.findall(r"^poisson-alm (.*)", code, re.M):
                assert run(*shlex.split(line, comments=True)).exit_code == 0, line
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("name", [command.callback.__name__ for command in app.registered_commands])
def test_help_is_whole_and_its_examples_run(name, workplace):
    assert not re.search(r"\w\.\.\.$|…", run("--help").output, re.M)
    text = run(name, "--help").output
    assert ("Settings:" in text) == (name != "sample") and max(map(len, text.splitlines())) <= 80
    examples = re.findall(r"^  poisson-alm (.*)", text.partition("Examples:")[2], re.M)
    quickly = {"train": ["--minutes", "0.001"], "sample": ["--overwrite"]}.get(name, [])
    assert examples and all(run(*line.split(), *quickly).exit_code == 0 for line in examples)


def test_the_notebook_runs(workplace):
    import matplotlib

    matplotlib.use("Agg")
    cells, namespace = json.loads((ROOT / "docs/torch.ipynb").read_text())["cells"], {}
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        exec("".join(cell["source"]).replace("plt.show()", "plt.close()"), namespace)
    assert namespace["certified"].violated.sum() == 0


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-d", folder], cwd=ROOT, check=True)
    return folder


def test_the_site_builds_without_a_warning_and_has_every_public_name(site):
    page = (site / "reference.html").read_text()
    for module in (pa, pa.alm, pa.multiscale, pa.objectives, pa.transforms, pa.datasets):
        assert all(re.search(rf'id="poisson_alm[\w.]*\.{name}"', page) for name in module.__all__)


def test_the_site_is_searched_without_a_network_and_fits_the_window(site, page):
    page.set_viewport_size({"width": 1280, "height": 800})
    for path in site.glob("*.html"):
        if path.name != "404.html":
            page.goto(path.as_uri())
            cut = "blocks => blocks.filter(block => block.scrollWidth > block.clientWidth).length"
            assert not page.eval_on_selector_all("pre > code", cut), path.name
    page.get_by_role("textbox", name="Search").press_sequentially("photomultiplier")
    page.locator(".md-search-result__link[href*='detectors.html']").first.wait_for()


def test_the_citation_and_the_changelog_name_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert citation["version"] == pa.__version__
    assert re.findall(r"^## (\d.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[0] == pa.__version__


def test_the_config_reference_has_every_key():
    listed = set(re.findall(r"^\| `([a-z_.]+)`", (ROOT / "docs/config.md").read_text(), re.M))
    keys = set()
    for name, value in pa.load_config().model_dump().items():
        keys |= {f"{name}.{key}" for key in value} if isinstance(value, dict) else {name}
    assert listed == keys


def test_shipped_configs_load_and_the_demo_draws(workplace, monkeypatch):
    from experiments.settings import load_experiment

    assert pa.load_config("configs/camera.yaml").detector.offset == 100
    assert pa.load_config("configs/more_detail.yaml").constraints.detail > 0
    assert len(load_experiment(ROOT / "configs/paper_experiment.yaml").configs()) == 4
    monkeypatch.setattr(sys, "argv", ["demo.py", "configs/demo.yaml", "--set", "size=48"])
    runpy.run_path(str(ROOT / "scripts/demo.py"), run_name="__main__")
    height, width = pa.read_image("out/demo/demo.png").data.shape[:2]
    counts, result = (pa.read_image(f"out/demo/{name}.tif").data for name in ("counts", "result"))
    assert width > 2 * height and np.diff(result).std() < np.diff(counts).std() / 2
    assert pa.audit(
        *(pa.read_image(f"out/demo/{n}.tif").data for n in ("counts", "result"))
    ).consistent
