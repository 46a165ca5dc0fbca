"""Named entries on disk, for compiled programs. Whatever goes wrong here costs only time.

Loading an entry runs the machine code in it, so none is read that another user could have written.
"""

import contextlib
import functools
import hashlib
import logging
import os
import stat
import tempfile
import time
from pathlib import Path

import platformdirs

_VARIABLE = "JAXGRAPH_CACHE_DIR"
# A program takes 0.05 to 3 MB. Past this, those that were used longest ago are deleted.
_MOST_BYTES = 2**29
_ENTRY, _UNFINISHED = ".program", ".unfinished"
# An unfinished file this many seconds old was left by a process that died.
_ABANDONED = 3600

_log = logging.getLogger("jaxgraph")


def folder(platform: str) -> Path | None:
    """Where programs for this kind of device are kept; None if they are not."""
    chosen = os.environ.get(_VARIABLE)
    if chosen is None and platform in ("cpu", "gpu"):
        chosen = platformdirs.user_cache_dir("jaxgraph", appauthor=False)
    return Path(os.path.expanduser(chosen), "programs") if chosen else None


def read(place: Path, name: str) -> bytes | None:
    """The entry with this name, if it is there, whole and our own."""
    path = place / (name + _ENTRY)
    try:
        if not _is_trusted(place):
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    if checksum != _checksum(name, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # so that it is deleted last
    return content


def write(place: Path, name: str, content: bytes) -> None:
    """Keep an entry. Other processes see all of it or none."""
    unfinished = None
    try:
        place.parent.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_trusted(place):
            return
        place.mkdir(0o700, exist_ok=True)
        handle, unfinished = tempfile.mkstemp(_UNFINISHED, dir=place)
        with os.fdopen(handle, "wb") as file:
            file.write(_checksum(name, content) + content)
        os.replace(unfinished, place / (name + _ENTRY))
        _shrink(place)
    except OSError as error:
        _log.info("A compiled program was not stored: %s", error)
        if unfinished is not None:
            with contextlib.suppress(OSError):
                os.unlink(unfinished)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows has no such modes
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _is_trusted(place: Path) -> bool:
    for path in place.parent, place:
        if path.exists() and not _is_private(path.stat()):
            _report_shared(path)
            return False
    return True


@functools.cache
def _report_shared(path: Path) -> None:
    _log.warning(
        "Others can write to %s, so jaxgraph keeps no compiled programs there, and compiles them "
        "in every process. Make it yours alone (chmod 700), or set %s.",
        path,
        _VARIABLE,
    )


def _shrink(place: Path) -> None:
    entries = []
    for file in os.scandir(place):
        with contextlib.suppress(FileNotFoundError):  # another process may be at the same work
            status = file.stat()
            if file.name.endswith(_ENTRY):
                entries.append((status.st_mtime, status.st_size, file.path))
            elif file.name.endswith(_UNFINISHED) and status.st_mtime < time.time() - _ABANDONED:
                os.unlink(file.path)
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > _MOST_BYTES:
            Path(path).unlink(missing_ok=True)
