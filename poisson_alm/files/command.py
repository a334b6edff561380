"""What a user asked for, and what the runner needs to know of a command."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from ..config import Config
from ..verdict import Verdict
from .record import Entry


class Pairing(NamedTuple):
    """The file that goes with each file of counts.

    Attributes:
        endings: what people and programs add to the counts' name for it.
        is_result: whether it stands for a result. Otherwise one file may serve a whole folder.
    """

    noun: str
    endings: tuple[str, ...]
    is_result: bool


@dataclass(frozen=True)
class Command:
    """A subclass has the command's own options as its fields. It imports no torch.

    Attributes:
        module: has `work(job, workers) -> Entry`, and `summarise(path, request, jobs, entries)`.
        writes_images: whether the output is an image for each file. Otherwise it is one report.
    """

    name: ClassVar[str]
    module: ClassVar[str]
    writes_images: ClassVar[bool] = False
    pairing: ClassVar[Pairing | None] = None

    def check(self, request: "Request") -> None:
        """Raise `InputError` for arguments that make no sense."""

    def outputs(self, job: "Job") -> dict[str, Path]:
        """What it writes for one file, besides the job's `result`."""
        return {}

    def summary(self, request: "Request", jobs: list["Job"], anything_new: bool) -> Path | None:
        """What it writes for all files together."""
        return request.output

    def hashed_text(self, request: "Request") -> str:
        """Its part of the settings' hash."""
        return ""

    def demands(self) -> dict[str, Any]:
        """What else a record's entry must say, for its file to count as done."""
        return {}

    def function(self, name: str) -> Callable[..., Any]:
        return getattr(import_module(self.module), name)


@dataclass(frozen=True)
class Request:
    """A command's arguments.

    Attributes:
        source: a file, perhaps with `[EXT]`, or a folder.
        output: the result or their folder, or the report.
        paired: the candidate or the labels, or their folder.
        figure: a figure's file, or their folder.
        working_folder: no folder above it is named in any output.
    """

    command: Command
    source: Path
    output: Path | None
    config: Config
    config_file: Path | None = None
    paired: Path | None = None
    figure: Path | None = None
    checkpoint: Path | None = None
    overwrite: bool = False
    pattern: str = "*"
    recursive: bool = True
    workers: int = 1
    scheduler: str | None = None
    working_folder: Path = field(default_factory=Path.cwd)

    @property
    def folder(self) -> Path | None:
        """Of a folder's record. For a report it is hidden, and lasts until that is written."""
        if self.output is None or self.command.writes_images:
            return self.output
        return self.output.with_name(f".{self.output.name}.parts")


@dataclass(frozen=True)
class Job:
    """One file of counts. `name` is its path below the folder, or None for a single file.

    `result` is its image, or its part of the report.
    """

    request: Request
    name: str | None
    source: Path
    paired: Path | None
    result: Path | None
    outputs: dict[str, Path] = field(default_factory=dict)

    @property
    def visible(self) -> list[Path]:
        """All that it writes for the user."""
        images = [self.result] if self.result and self.request.command.writes_images else []
        return [*images, *self.outputs.values()]

    def entry(self, verdict: Verdict, notes: Sequence[str] = (), **details: Any) -> Entry:
        output = str(self.result) if self.result else None
        if self.name is None:
            return Entry(str(self.source), output, verdict, tuple(notes), details)
        if self.result and self.request.folder:
            output = self.result.relative_to(self.request.folder).as_posix()
        return Entry(self.name, output, verdict, tuple(notes), details)
