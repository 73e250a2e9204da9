"""The cache of compiled code on disk. Whatever goes wrong here costs only the time to compile again."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import os
import platform
import sys
import uuid
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import TypeVar

Thing = TypeVar("Thing")
_VARIABLE = "PCCDSL_CACHE"
_MOST_BYTES = 200_000_000
"""A kernel takes some tens of kilobytes, so this holds the kernels of a thousand models or more."""
_WRITES_BETWEEN_PRUNING = 200
"""Listing a full folder takes about as long as compiling a small kernel, so it is not done at every write."""
_PROCESSOR_FIELDS = ("model", "flags", "Features", "CPU part", "isa")
_writes = itertools.count()


def _folder() -> Path | None:
    """Return the folder that PCCDSL_CACHE names, or else the user's cache folder, or None if the cache is off."""
    setting = os.environ.get(_VARIABLE)
    if not setting:
        import platformdirs

        setting = platformdirs.user_cache_dir("pccdsl", appauthor=False)
    return None if setting.lower() in ("off", "0", "no") else Path(os.path.expanduser(setting))


@contextlib.contextmanager
def turned_off() -> Iterator[None]:
    """Keep the cache off for this process, and for the worker processes that it starts meanwhile."""
    before = os.environ.get(_VARIABLE)
    os.environ[_VARIABLE] = "off"
    try:
        yield
    finally:
        if before is None:
            del os.environ[_VARIABLE]
        else:
            os.environ[_VARIABLE] = before


def _is_private(status: os.stat_result) -> bool:
    """An entry is code, so nobody else may have been able to write it."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _processor() -> list[str]:
    """Describe its model and instruction sets. Containers on different processors may share a host name."""
    import numpy as np

    description = [platform.machine(), repr(np.show_config(mode="dicts").get("SIMD Extensions"))]
    with contextlib.suppress(OSError):
        first_core = Path("/proc/cpuinfo").read_text(errors="replace").partition("\n\n")[0]
        description += [line for line in first_core.splitlines() if line.startswith(_PROCESSOR_FIELDS)]
    return description


@cache
def _circumstances() -> bytes:
    """Digest all that compiled code depends on beside its key: the processor, Python, and the package's source."""
    digest = hashlib.sha256(repr((platform.node(), _processor(), sys.version, os.environ.get("XLA_FLAGS"))).encode())
    for folder, subfolders, names in os.walk(Path(__file__).parent):
        subfolders.sort()
        for name in sorted(names):
            if name.endswith(".py"):
                digest.update(Path(folder, name).read_bytes())
    return digest.digest()


def remembered(
    key: str, make: Callable[[], Thing], dump: Callable[[Thing], bytes], load: Callable[[bytes], Thing]
) -> Thing:
    """Load the thing that is stored under `key`. If there is none, or it is damaged, make it and store it."""
    path = None
    with contextlib.suppress(Exception):
        if (folder := _folder()) is not None:
            path = folder / f"{hashlib.sha256(_circumstances() + key.encode()).hexdigest()}.compiled"
            if (content := _read(path)) is not None:
                return load(content)
    thing = make()
    if path is not None:
        with contextlib.suppress(Exception):
            _write(path, lambda: dump(thing))
    return thing


def _checksum(path: Path, content: bytes) -> bytes:
    """It covers the name too, so that an entry that was copied over another is not used."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    with path.open("rb") as file:
        if not (_is_private(path.parent.stat()) and _is_private(os.fstat(file.fileno()))):
            return None
        checksum, content = file.read(32), file.read()
    return content if checksum == _checksum(path, content) else None


def _write(path: Path, dump: Callable[[], bytes]) -> None:
    """Write under another name and then rename, so that no other process can read half an entry."""
    folder = path.parent
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(folder.stat()):
        return
    content, draft = dump(), folder / f"{uuid.uuid4().hex}.compiled"
    draft.touch(mode=0o600)
    draft.write_bytes(_checksum(path, content) + content)
    draft.replace(path)
    if next(_writes) % _WRITES_BETWEEN_PRUNING == 0:
        _prune(folder)


def _prune(folder: Path) -> None:
    """Delete the oldest entries beyond the cache's size. Any other file in the folder is left alone."""
    entries = [(path.stat(), path) for path in folder.glob("[0-9a-f]" * 32 + "*.compiled")]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink()
