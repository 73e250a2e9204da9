"""Which file a name stands for, and whether an output may be written there."""

from __future__ import annotations

import os
import stat
import sys
import tempfile
from collections.abc import Collection, Hashable, Iterable
from pathlib import Path
from typing import Any

from pccdsl._errors import Error, listing

PathLike = str | os.PathLike[str]
STANDARD_INPUT = "-"


def expanded(path: PathLike) -> Path:
    """The path with ~ written out. As in a shell, the ~ of an unknown user stays as it is."""
    return Path(os.path.expanduser(path))


def exists(path: PathLike) -> bool:
    """False too for what cannot be a name at all, such as a model's text."""
    try:
        return os.path.exists(expanded(path))
    except ValueError:
        return False


def is_folder(data: object) -> bool:
    return isinstance(data, str | os.PathLike) and exists(data) and str(data) != "" and expanded(data).is_dir()


def reason(error: Exception) -> str:
    """The system's own words for a failure, such as "No space left on device"."""
    return getattr(error, "strerror", None) or str(error)


def check_target(path: PathLike, endings: Collection[str] = ()) -> Path:
    """Where an output goes. Called before long work too, so that a slip in a name costs nothing."""
    if not isinstance(path, str | os.PathLike):
        raise Error(f"a file to write is named by a str or a pathlib.Path, not {type(path).__name__}")
    try:
        target = expanded(path)
        if endings and target.suffix.lower() not in endings:
            raise Error(f"{path}: the name must end in one of {listing(endings)}")
        try:
            mode = target.stat().st_mode
        except FileNotFoundError:
            mode = stat.S_IFREG
        if stat.S_ISDIR(mode):
            raise Error(f"{path} cannot be written: it is a folder")
        if stat.S_ISREG(mode):
            folder = target.resolve().parent
            if not folder.is_dir():
                raise Error(f"{path} cannot be written: its folder does not exist")
            # Permission bits do not show a read-only disk, so the only sure test is to make a file.
            tempfile.TemporaryFile(dir=folder).close()
    except (OSError, ValueError) as error:
        raise Error(f"{path} cannot be written: {reason(error)}") from None
    return target


def file_identity(source: Any) -> Hashable | None:
    """What all names, links and open streams of one ordinary file have in common.

    None for anything else: a pipe or a device has no content that could be written over.
    """
    try:
        status = os.stat(expanded(source)) if isinstance(source, str | os.PathLike) else os.fstat(source.fileno())
    except (OSError, ValueError, AttributeError):
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def input_identities(inputs: Iterable[Any]) -> set[Hashable]:
    """Of those inputs that are files. The others may be frames, numbers or a model's text."""
    names = [source for source in inputs if isinstance(source, str | os.PathLike)]
    return {file_identity(sys.stdin if str(name) == STANDARD_INPUT else name) for name in names} - {None}


def _target_identity(target: Path) -> Hashable | None:
    if target.exists():
        return file_identity(target)
    final = target.resolve()
    folder = final.parent.stat()
    ignores_case = sys.platform in ("win32", "darwin")
    return folder.st_dev, folder.st_ino, final.name.casefold() if ignores_case else final.name


def check_outputs(inputs: Iterable[Any], outputs: Iterable[PathLike | None]) -> None:
    """Refuse an output that cannot be written, or that would replace an input or another output."""
    sources = input_identities(inputs)
    taken: dict[Hashable, PathLike] = {}
    for output in outputs:
        if output is None or (identity := _target_identity(check_target(output))) is None:
            continue
        if identity in sources:
            raise Error(f"{output} is an input of this command, and would be lost; choose another name")
        if identity in taken:
            raise Error(f"two outputs have the same name, or are one file: {taken[identity]} and {output}")
        taken[identity] = output
