"""The proof, inside a file, that a run wrote it and that nothing has changed it since.

A writer puts `BLANK` wherever its format keeps plain text. `seal` then fills in a hash of all the
file's bytes, taken with every seal blank. So the proof survives a move or a copy, and no edit does.
"""

import hashlib
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_DIGITS = 24
_PREFIX = b"alm_sha256="
BLANK = _PREFIX.decode() + "0" * _DIGITS

_SEAL = re.compile(_PREFIX + rb"([0-9a-f]{%d})" % _DIGITS)
_PNG_SEAL = re.compile(_SEAL.pattern + b"....", re.DOTALL)  # it ends a chunk, whose CRC follows
_PNG = b"\x89PNG"
_BLOCK = 1 << 20


class _Seal(NamedTuple):
    file: Path
    offset: int
    digits: bytes


def files_in(path: Path) -> list[Path]:
    """The file itself, or all those below a folder such as a Zarr store, in order."""
    return sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]


def _members(path: Path) -> Iterator[tuple[bytes, Path]]:
    """Each file, after the name by which it enters a hash."""
    for file in files_in(path):
        name = os.fsencode(file.relative_to(path).as_posix()) + b"\0"
        yield (b"" if file == path else name), file


def file_hash(path: Path) -> str:
    """The plain SHA-256 of a file's bytes, or of the names and bytes in a Zarr store."""
    hashed = hashlib.sha256()
    for name, file in _members(path):
        hashed.update(name)
        with file.open("rb") as stream:
            while block := stream.read(_BLOCK):
                hashed.update(block)
    return hashed.hexdigest()


def _scan(path: Path) -> tuple[bytes, list[_Seal]]:
    """The digits that a seal should have, and the seals that there are."""
    hashed, seals = hashlib.sha256(), []
    for name, file in _members(path):
        hashed.update(name)
        with file.open("rb") as stream:
            is_png = stream.peek(4).startswith(_PNG)
            pattern = _PNG_SEAL if is_png else _SEAL
            blank = BLANK.encode() + (bytes(4) if is_png else b"")
            held = b""  # the end of the last block, in which a seal may have begun
            while block := stream.read(_BLOCK):
                block = held + block
                start = stream.tell() - len(block)
                seals += [_Seal(file, start + m.start(1), m[1]) for m in pattern.finditer(block)]
                block = pattern.sub(blank, block)
                hashed.update(block[: 1 - len(blank)])
                held = block[1 - len(blank) :]
            hashed.update(held)
    return hashed.hexdigest()[:_DIGITS].encode(), seals


def seal(path: Path) -> None:
    """Fill in the blank seals. Those that came along in an input's header stay as they are."""
    digits, seals = _scan(path)
    for blank in (one for one in seals if not int(one.digits, 16)):
        with blank.file.open("r+b") as stream:
            filling = digits
            if stream.peek(4).startswith(_PNG):
                before = stream.read(blank.offset)
                chunk = before[before.rindex(b"tEXt") :] + digits
                filling += zlib.crc32(chunk).to_bytes(4)
            stream.seek(blank.offset)
            stream.write(filling)


def is_sealed(path: Path) -> bool:
    digits, seals = _scan(path)
    return any(one.digits == digits for one in seals)
