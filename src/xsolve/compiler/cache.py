"""Compiled kernels on disk.

An entry is executable code, so it is read only from a folder that no other user can write, and
only if its checksum holds. Whatever goes wrong, the caller just compiles again.
"""

import hashlib
import json
import os
import stat
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

Entry = tuple[dict[str, Any], bytes]
"""Facts about a kernel, and its code."""

MOST_BYTES = 256 << 20
MOST_ENTRIES = 4096
_SUFFIX = ".kernel"
_DIGEST_BYTES = 32


def folder() -> Path:
    chosen = os.environ.get("XSOLVE_CACHE_DIR")
    if chosen:
        return Path(chosen)
    import platformdirs

    try:
        path = platformdirs.user_cache_path("xsolve", appauthor=False)
    except (RuntimeError, KeyError) as error:
        raise OSError("The user has no home folder.") from error
    if not path.is_absolute():  # Some versions leave the "~" in.
        raise OSError("The user has no home folder.")
    return path


@cache
def _source_digest() -> str:
    """Any change to the package makes all entries stale."""
    digest = hashlib.sha256()
    for place, folders, names in os.walk(Path(__file__).parent.parent):
        folders[:] = sorted(set(folders) - {"__pycache__"})
        for name in sorted(names):
            if name.endswith((".py", ".pyc")):
                with open(os.path.join(place, name), "rb") as file:
                    digest.update(file.read())
    return digest.hexdigest()


def _path(key: str) -> Path:
    return folder() / (hashlib.sha256((_source_digest() + key).encode()).hexdigest() + _SUFFIX)


def _checksum(path: Path, payload: bytes) -> bytes:
    """It covers the name too, so that one kernel's file cannot pass for another's."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):
        return True
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid in (os.geteuid(), 0) and not shared


def read(key: str) -> Entry | None:
    try:
        path = _path(key)
        if not _is_private(path.parent.stat()) or not path.is_file():
            return None
        with path.open("rb") as file:
            data = file.read() if _is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    payload = data[_DIGEST_BYTES:]
    if data[:_DIGEST_BYTES] != _checksum(path, payload):
        return None
    with suppress(OSError):
        os.utime(path)
    facts, _, code = payload.partition(b"\n")
    return json.loads(facts), code


def write(key: str, entry: Entry) -> None:
    with suppress(OSError):
        path = _path(key)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(path.parent.stat()):
            return
        payload = json.dumps(entry[0]).encode() + b"\n" + entry[1]
        draft = path.with_suffix(f".{os.getpid()}-{threading.get_ident()}{_SUFFIX}")
        try:
            with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(_checksum(path, payload) + payload)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        _trim(MOST_BYTES, MOST_ENTRIES)


def _trim(most_bytes: int, most_entries: int) -> None:
    """Remove the least recently used entries beyond the limits."""
    entries = []
    with os.scandir(folder()) as files:
        for file in files:
            if file.name.endswith(_SUFFIX):
                with suppress(OSError):
                    entries.append((file.stat().st_mtime, file.stat().st_size, file.path))
    total = 0
    for count, (_, size, path) in enumerate(sorted(entries, reverse=True)):
        total += size
        if total > most_bytes or count >= most_entries:
            with suppress(OSError):
                os.unlink(path)


def clear() -> None:
    with suppress(OSError):
        _trim(0, 0)
