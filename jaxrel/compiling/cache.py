"""The user's folder of compiled programs. Whatever goes wrong with it costs time, and no more.

An entry is one file: a checksum, and then its contents. It is written under another name and
renamed, so several processes can share the folder without locks.
"""

import contextlib
import hashlib
import os
import re
import sys
import tempfile
import threading
from pathlib import Path

_MOST_BYTES = 2**29
# A look at the whole folder takes tens of milliseconds, so one is due after this share is written.
_SHARE_BETWEEN_LOOKS = 1 / 32
_OFF = ("", "0", "off", "false", "no")
_SUFFIX = ".program"
_OURS = re.compile(r"[0-9a-f]{64}\.program(\w*\.part)?")
_CHECKSUM_BYTES = 32

_lock = threading.Lock()
_bytes_until_look = 0.0


def folder() -> Path | None:
    """`JAXREL_CACHE`, or else the platform's usual place. None if it is switched off."""
    chosen = os.environ.get("JAXREL_CACHE")
    if chosen is not None and chosen.strip().lower() in _OFF:
        return None
    try:
        if chosen is not None and chosen.strip().lower() not in ("1", "on", "true", "yes"):
            return Path(chosen).expanduser() / "programs"
        return _usual_place() / "jaxrel" / "programs"
    except RuntimeError:  # The user has no home.
        return None


def fetch(digest: str) -> bytes | None:
    """What was kept under this name, if it is there and whole."""
    if (place := folder()) is None:
        return None
    path = place / (digest + _SUFFIX)
    try:
        if not _is_private(place):
            return None
        stored = path.read_bytes()
    except OSError:
        return None
    contents = stored[_CHECKSUM_BYTES:]
    if stored[:_CHECKSUM_BYTES] != _checksum(digest, contents):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The entries that were used longest ago are the first to go.
    return contents


def keep(digest: str, contents: bytes) -> None:
    """Store an entry, if the folder can take it."""
    place = folder()
    if place is None or len(contents) > _MOST_BYTES * _SHARE_BETWEEN_LOOKS:
        return
    with contextlib.suppress(OSError):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(place):
            _write(place / (digest + _SUFFIX), _checksum(digest, contents) + contents)
            _trim_if_due(place, len(contents))


def _usual_place() -> Path:
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(place: Path) -> bool:
    """An entry is machine code, so nobody else may have been able to write one."""
    if not hasattr(os, "getuid"):  # On Windows, the user's profile is private by inheritance.
        return True
    status = place.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _checksum(digest: str, contents: bytes) -> bytes:
    return hashlib.sha256(digest.encode() + contents).digest()


def _write(path: Path, stored: bytes) -> None:
    descriptor, partial = tempfile.mkstemp(".part", path.name, path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(stored)
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)


def _trim_if_due(place: Path, n_written: int) -> None:
    global _bytes_until_look
    with _lock:
        _bytes_until_look -= n_written
        if _bytes_until_look > 0:
            return
        _bytes_until_look = _MOST_BYTES * _SHARE_BETWEEN_LOOKS
    entries = []
    for entry in os.scandir(place):
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            if _OURS.fullmatch(entry.name):
                entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    room = _MOST_BYTES * (1 - _SHARE_BETWEEN_LOOKS)
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            Path(path).unlink(missing_ok=True)
