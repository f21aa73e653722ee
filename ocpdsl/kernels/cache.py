"""The folder of compiled libraries. Loading one runs it, so nobody else may have been able to write it.

A file is named <hash of its source>-<hash of itself>. It appears by an atomic rename and is checked before
it is loaded, so concurrent runs and damaged files are harmless.
"""

import contextlib
import functools
import hashlib
import logging
import os
import stat
from collections.abc import Iterator
from pathlib import Path

_SHARED = stat.S_IWGRP | stat.S_IWOTH


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def folder(create: bool = False) -> Path:
    """The cache, without links in its path. It raises OSError if that is missing or cannot be trusted."""
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    path = Path(os.environ.get("OCPDSL_CACHE") or base / "ocpdsl")
    if create:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    path = path.resolve(strict=True)
    exposed = [path] if not _is_private(path.lstat()) else list(filter(_lets_others_rename, path.parents))
    if exposed:
        _report(exposed[0])
        raise PermissionError(f"other users can write to {exposed[0]}")
    return path


def libraries(key: str) -> Iterator[Path]:
    """The sound libraries built from the source `key`. The others are removed."""
    try:
        paths = list(folder().glob(f"{key}-*.so"))
    except FileNotFoundError:
        return
    for path in paths:
        with contextlib.suppress(OSError):
            status = path.lstat()
            trusted = stat.S_ISREG(status.st_mode) and _is_private(status)
            if trusted and path.stem.endswith(digest(path.read_bytes())):
                yield path
            else:
                path.unlink()


def store(key: str, library: Path) -> None:
    library.chmod(0o700)  # whatever the umask
    library.replace(folder() / f"{key}-{digest(library.read_bytes())}.so")


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & _SHARED


def _lets_others_rename(parent: Path) -> bool:
    """Whether another user could swap a folder in `parent` between the check and the load."""
    status = parent.lstat()
    # In a container, the administrator is whoever owns the root folder.
    if status.st_uid not in (os.geteuid(), 0, os.stat("/").st_uid):
        return True
    if status.st_mode & stat.S_ISVTX:  # as in /tmp, where only its owner may rename an entry
        return False
    by_group = status.st_mode & stat.S_IWGRP and not _is_own_group(status.st_gid)
    return bool(by_group or status.st_mode & stat.S_IWOTH)


def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of one, and let it write to every new folder."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(number), pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return False
    return group.gr_name == user and set(group.gr_mem) <= {user}


@functools.cache
def _report(exposed: Path) -> None:
    logging.getLogger("ocpdsl").warning(
        "Compiled code is off, so solves are slower: other users can write to %s. "
        "Set OCPDSL_CACHE to a folder that is yours alone.",
        exposed,
    )
