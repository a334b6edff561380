"""Draw the manual's figures, by running the examples of its pages and its notebook."""

import base64
import contextlib
import io
import json
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import tifffile
from matplotlib import pyplot
from PIL import Image

DOCS = Path(__file__).parents[1] / "docs"
# For each page: the files that its examples write, and their names in the manual.
_FIGURES = {
    "microscopy.md": {"clean.tif.preview.png": "microscopy.png", "traces.png": "traces.png"},
    "astronomy.md": {"flux.fits.preview.png": "astronomy.png", "sources.png": "sources.png"},
    "deconvolution.md": {"sharp.tif.preview.png": "deconvolution_stack.png"},
}


def reduce_colours(source: Any, target: Any) -> None:
    """A palette makes a picture a third as large."""
    picture = Image.open(source).convert("RGB").quantize(256, dither=Image.Dither.NONE)
    picture.save(target, "png", optimize=True)


def _python(*arguments: object) -> None:
    subprocess.run([sys.executable, *map(str, arguments)], check=True)


def _trace(movie: np.ndarray, truth: np.ndarray) -> None:
    """One pixel of the microscopy example, in photons."""
    raw, clean = (values[:, 24, 49] / 2 - 50 for values in (movie, tifffile.imread("clean.tif")))
    figure, axes = pyplot.subplots(figsize=(9, 2.2), layout="constrained")
    axes.plot(raw, color="0.75", linewidth=0.8, label="recorded")
    axes.plot(truth[:, 24, 49], color="black", linewidth=0.8, label="truth")
    axes.plot(clean, color="tab:orange", label="denoised")
    axes.set(xlabel="frame", ylabel="photons in one pixel", xlim=(0, len(raw) - 1))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig("trace.png", dpi=100)
    reduce_colours("trace.png", DOCS / "trace.png")


def pages() -> None:
    names: dict[str, dict[str, Any]] = {page: {} for page in _FIGURES}
    for page, figures in _FIGURES.items():
        text = (DOCS / page).read_text(encoding="utf-8")
        for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S):
            if language == "python":
                exec(code, names[page])
            for line in re.findall(r"^poisson-alm (.*)", code, re.M):
                _python("-m", "poisson_alm", *shlex.split(line, comments=True))
        for written, name in figures.items():
            reduce_colours(written, DOCS / name)
    _trace(names["microscopy.md"]["movie"], names["microscopy.md"]["truth"])
    _python(DOCS.parent / "scripts/demo.py", DOCS.parent / "configs/demo.yaml")
    reduce_colours("out/demo/demo.png", DOCS / "demo.png")


def _outputs(code: str, names: dict[str, Any]) -> list[dict[str, Any]]:
    """What a cell prints and then draws, in a notebook's form."""
    outputs: list[dict[str, Any]] = []

    def show() -> None:
        pyplot.savefig(drawn := io.BytesIO(), dpi=80)
        reduce_colours(drawn, small := io.BytesIO())
        data = {"image/png": base64.b64encode(small.getvalue()).decode()}
        outputs.append({"output_type": "display_data", "data": data, "metadata": {}})

    with patch.object(pyplot, "show", show), contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, names)
    text = {"output_type": "stream", "name": "stdout", "text": printed.getvalue()}
    return [text] * bool(text["text"]) + outputs


def notebook() -> None:
    book, names = json.loads((path := DOCS / "torch.ipynb").read_text()), dict[str, Any]()
    for count, cell in enumerate((c for c in book["cells"] if c["cell_type"] == "code"), start=1):
        cell.update(outputs=_outputs("".join(cell["source"]), names), execution_count=count)
    path.write_text(json.dumps(book, indent=1) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        pages()
        notebook()
