"""The layout of `--help`: options in groups, and examples that are not wrapped."""

from collections import defaultdict
from typing import Any

from typer.core import TyperCommand

EXAMPLES = {
    "sample": ("counts.tif", "stack.tif --kind stack"),
    "denoise": (
        "counts.tif clean.tif --preview",
        "camera.tif calibrated.tif --gain 4 --offset 100",
        "raw results --preset fast --html",
    ),
    "deconvolve": ("counts.tif sharp.tif --fwhm 2.5", "counts.tif sharper.tif --psf bead.tif"),
    "measure": ("counts.tif spots.csv --figure spots.png", "counts.tif a.csv --labels labels.tif"),
    "calibrate": ("camera.tif camera.yaml --figure curve.png",),
    "audit": ("counts.tif candidate.tif --figure audit.png",),
    "repair": ("counts.tif candidate.tif repaired.tif",),
    "train": ("raw model.pt --minutes 10",),
    "info": ("counts.tif",),
}


class GroupedCommand(TyperCommand):
    """Typer groups options only in its boxed layout, which cuts long names short."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups = defaultdict(list)
        for parameter in self.get_params(ctx):
            own = "Arguments" if parameter.param_type_name == "argument" else "Options"
            groups[getattr(parameter, "rich_help_panel", None) or own].append(parameter)
        for title, members in groups.items():
            with formatter.section(title):
                formatter.write_dl([row for m in members if (row := m.get_help_record(ctx))])
        with formatter.section("Examples"):
            for arguments in EXAMPLES[str(self.name)]:
                formatter.write(f"  poisson-alm {self.name} {arguments}\n")
