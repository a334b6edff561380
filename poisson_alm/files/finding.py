"""The one folder walker: which files are counts, and which labels or candidates go with them."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path

from ..config import Config
from ..errors import InputError
from ..io import numbered, open_images
from ..io.folders import find_files
from ..io.formats import FORMATS, format_of, is_store, linked_files, output_format
from .command import Pairing
from .maps import maps_within
from .ownership import holds_result, identity


def is_folder(path: Path | None) -> bool:
    return path is not None and path.is_dir() and not is_store(path)


def find_counts(
    folder: Path,
    config: Config,
    pattern: str = "*",
    recursive: bool = True,
    output: Path | None = None,
    others: Iterable[Path] = (),
) -> tuple[list[Path], list[Path]]:
    """As `find_files`, without maps, our results and figures, the `output` folder and `others`."""
    found, unread = find_files(folder, pattern, recursive, output)
    skipped = set(map(identity, others))
    found = [p for p in found if identity(p) not in skipped and not _is_only_maps(p, config)]
    found = [path for path in _first_of_each_set(found) if not holds_result(path)]
    if isinstance(axis := config.stack.along, str) and len(axis) == 1:
        found = numbered.grouped(found, axis, partial(_lacks_axis, axis, config))
    if not found:
        raise InputError(f"no image was found in {folder} besides labels, maps and earlier results")
    return found, [path for path in unread if path.suffix not in (".reg", ".ome")]


def _first_of_each_set(paths: Iterable[Path]) -> Iterator[Path]:
    """Any file of an OME set stands for all of it."""
    taken = set[Path]()
    for path in paths:
        if path not in taken:
            taken.update(linked_files(path) if format_of(path) == "tiff" else ())
            yield path


def _lacks_axis(axis: str, config: Config, path: Path) -> bool:
    """A file with an unnamed long axis may be a whole stack, and so may be no part of one."""
    with suppress(InputError), open_images(path, config.input, config.limits) as images:
        header = images[0].header
        long = {a for a, n in zip(header.plane_axes, header.planes_shape, strict=False) if n > 1}
        return len(images) == 1 and not long & {axis, "Q"}
    return False


def _is_only_maps(path: Path, config: Config) -> bool:
    """A data set may hold counts beside its maps."""
    if not (maps := maps_within(path, config)):
        return False
    try:
        with open_images(path, config.input, config.limits) as images:
            return all(image.header.metadata["number"] in maps for image in images)
    except InputError:  # it lacks the image that `input.image` names
        return True


def result_name(path: Path) -> str:
    """Formats that cannot hold floats, or are only read, gain .tif."""
    name = numbered.plain_name(path).name
    try:
        written, read = output_format(path, path), format_of(path) or "tiff"
        kinds = [written, read] if written == "mrc" else [written]  # .mrc may be DeltaVision's
        kept = all(FORMATS[kind].holds in ("one", "several") for kind in kinds)
    except InputError:
        kept = False
    return name if kept else name + ".tif"


def result_names(folder: Path, images: list[Path]) -> dict[Path, Path]:
    """Each image's result, as a path below the output folder. No two share one."""
    wanted, names, taken = {path: result_name(path) for path in images}, {}, set()
    for path in sorted(images, key=lambda path: wanted[path] != path.name):
        choices = _numbered(path.relative_to(folder).with_name(wanted[path]))
        # Compared in any case: the output's disk may not tell A.tif from a.tif.
        names[path] = next(name for name in choices if str(name).casefold() not in taken)
        taken.add(str(names[path]).casefold())
    return names


def _numbered(path: Path) -> Iterator[Path]:
    """a.tif, a.2.tif, a.3.tif, ..."""
    yield path
    ending = "".join(path.suffixes[-2:]) if path.suffix.lower() == ".gz" else path.suffix
    for number in count(2):
        yield path.with_name(f"{path.name.removesuffix(ending)}.{number}{ending}")


def _stem(name: Path) -> str:
    """Without the format's suffixes, as in a.ome.tif and a.fits.gz."""
    plain = name.with_suffix("") if name.suffix.lower() in (".gz", ".fz") else name
    return plain.with_suffix("").as_posix().removesuffix(".ome")


class PairedFiles:
    """A folder of labels or of candidates, named after their counts and perhaps among them."""

    def __init__(self, folder: Path, pairing: Pairing):
        self.folder, self.pairing, self.endings = folder, pairing, pairing.endings
        self.by_stem: dict[str, list[Path]] = {}
        for path in find_files(folder)[0]:
            self.by_stem.setdefault(_stem(path.relative_to(folder)), []).append(path)

    def files_apart_from(self, counts: Path) -> Iterable[Path]:
        shared = counts.resolve().is_relative_to(self.folder.resolve())
        for stem, paths in self.by_stem.items():
            # Cellpose leaves its own pickled record beside the masks.
            if not shared or stem.endswith((*self.endings, "_seg")):
                yield from paths

    def of(self, counts: Path, name: Path, result: Path) -> Path:
        """`name` and `result` are the paths of the counts and of their result, in a folder run."""
        stem, ours = _stem(name.with_name(numbered.plain_name(counts).name)), self.folder / result
        stems = [f"{stem}{ome}{end}" for ome in ("", ".ome") for end in (*self.endings, "")]
        named = [path for each in stems for path in self.by_stem.get(each, ())]
        if self.pairing.is_result and ours.exists() and identity(ours) != identity(counts):
            named = [ours]
        named = [path for path in named if identity(path) != identity(counts)]
        if len(named) != 1:
            held = " and ".join(path.name for path in named) or "none"
            choices = " or ".join(stem + end for end in ("", *self.endings[::3]))
            raise InputError(
                f"{name} needs one {self.pairing.noun} in {self.folder}, which has {held}: name it "
                f"{choices}, or leave {name} out with --pattern"
            )
        return named[0]
