"""Which files are measured, with which labels, and where their figures and regions go."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ..batch.maps import identity
from ..batch.overwriting import (
    FIGURE_SUFFIXES,
    check_figure_name,
    is_picture_of_data,
    is_vacant,
    refuse_foreign,
    refuse_overwriting,
)
from ..batch.planning import is_folder, is_only_maps, setting_files
from ..config import Config
from ..errors import InputError
from ..io import split_name
from ..io.folders import find_files
from ..io.formats import format_of
from . import regions, table

# What Cellpose, napari and people add to an image's name for its labels.
_LABEL_ENDINGS = ("_cp_masks", "_masks", "_mask", "_labels", "_label")


class Target(NamedTuple):
    """One file of counts. `name` is its path below the folder, or None for a single file."""

    source: Path
    name: str | None
    labels: Path | None
    figure: Path | None
    regions: Path | None


class Plan(NamedTuple):
    targets: list[Target]
    unread: list[Path]


class Request(NamedTuple):
    """The command's paths. For a folder of counts, `figure` is a folder, and `labels` may be."""

    counts: Path
    table: Path
    labels: Path | None = None
    figure: Path | None = None
    pattern: str = "*"
    recursive: bool = True
    overwrite: bool = False

    @property
    def regions_folder(self) -> Path:
        return self.table.with_name(f"{self.table.stem}_regions")

    def plan(self, config: Config) -> Plan:
        """Raises InputError if anything would be written over an input or another's file."""
        for given in filter(None, (self.counts, self.labels)):
            if not (file := split_name(given)[0]).exists():
                raise InputError(f"{file} does not exist")
        if self.table.suffix.lower() != ".csv" or self.table.is_dir():
            raise InputError(f"cannot write the table to {self.table}: name a .csv file")
        plan = self._folder(config) if is_folder(self.counts) else Plan([self._file()], [])
        inputs = [path for t in plan.targets for path in (t.source, t.labels) if path]
        figures = [target.figure for target in plan.targets if target.figure]
        texts = {self.table: table.MARK}
        texts |= {target.regions: regions.MARK for target in plan.targets if target.regions}
        refuse_overwriting([*inputs, *setting_files(config)], [*texts, *figures])
        if not self.overwrite:
            foreign = [path for path, mark in texts.items() if _lacks(path, mark)]
            refuse_foreign([*foreign, *filter(is_picture_of_data, figures)])
        return plan

    def _file(self) -> Target:
        check_figure_name(self.figure)
        labels = self.labels
        if labels and is_folder(labels):
            file = split_name(self.counts)[0]
            labels = _LabelFolder(labels).labels_of(file, Path(file.name))
        reg = self._regions(self.counts, self.table.with_suffix(".reg"))
        return Target(self.counts, None, labels, self.figure, reg)

    def _folder(self, config: Config) -> Plan:
        figures = self.figure
        if figures and (figures.is_file() or figures.suffix.lower() in FIGURE_SUFFIXES):
            raise InputError(f"COUNTS is a folder, so --figure must name one too, not {figures}")
        folder = _LabelFolder(self.labels) if self.labels and is_folder(self.labels) else None
        if folder:
            labels = folder.files_apart_from(self.counts)
        else:
            labels = [split_name(self.labels)[0]] if self.labels else []
        no_counts = set(map(identity, labels))
        found, unread = find_files(self.counts, self.pattern, self.recursive)
        targets = []
        for path in found:
            is_figure = not (is_vacant(path) or is_picture_of_data(path))
            if identity(path) in no_counts or is_figure or is_only_maps(path, config):
                continue
            name = path.relative_to(self.counts)
            own = folder.labels_of(path, name) if folder else self.labels
            reg = self.regions_folder / f"{name}.reg"
            figure = figures and figures / f"{name}.png"
            targets.append(Target(path, name.as_posix(), own, figure, self._regions(path, reg)))
        if not targets:
            raise InputError(
                f"no image was found in {self.counts} besides labels, maps and figures"
            )
        return Plan(targets, [path for path in unread if path.suffix != ".reg"])

    def _regions(self, source: Path, path: Path) -> Path | None:
        return path if not self.labels and format_of(split_name(source)[0]) == "fits" else None


def _lacks(path: Path, mark: str) -> bool:
    """Whether a file is there whose start does not show it to be ours."""
    if is_vacant(path):
        return False
    with path.open("rb") as file:
        return mark.encode() not in file.read(256)


def _stem(name: Path) -> str:
    """Without the format's suffixes, as in a.ome.tif and a.fits.gz."""
    plain = name.with_suffix("") if name.suffix.lower() in (".gz", ".fz") else name
    return plain.with_suffix("").as_posix().removesuffix(".ome")


class _LabelFolder:
    """Label images that are named after their counts. They may lie among them."""

    def __init__(self, folder: Path):
        self.folder = folder
        self.by_stem: dict[str, list[Path]] = {}
        for path in find_files(folder)[0]:
            self.by_stem.setdefault(_stem(path.relative_to(folder)), []).append(path)

    def files_apart_from(self, counts: Path) -> Iterable[Path]:
        shared = counts.resolve().is_relative_to(self.folder.resolve())
        for stem, paths in self.by_stem.items():
            # Cellpose leaves its own pickled record beside the masks.
            if not shared or stem.endswith((*_LABEL_ENDINGS, "_seg")):
                yield from paths

    def labels_of(self, counts: Path, name: Path) -> Path:
        stem = _stem(name)
        stems = [f"{stem}{ome}{end}" for ome in ("", ".ome") for end in (*_LABEL_ENDINGS, "")]
        named = [path for each in stems for path in self.by_stem.get(each, ())]
        named = [path for path in named if identity(path) != identity(counts)]
        if len(named) != 1:
            held = " and ".join(path.name for path in named) or "none"
            raise InputError(
                f"{name} needs one label image in {self.folder}, which has {held}: name it "
                f"{stem}, {stem}_labels or {stem}_cp_masks, or leave {name} out with --pattern"
            )
        return named[0]
