"""Generated C for hot functions: compiled in the background, and cached by content.

A cache file is named <hash of its source>-<hash of itself>. It appears by an atomic rename and is
checked before it is loaded, so concurrent runs and damaged files are harmless. Floating-point
contraction is off, so the C gives the same numbers as CasADi's interpreter.
"""

import atexit
import contextlib
import hashlib
import os
import platform
import shutil
import signal
import subprocess
import tempfile
import threading
from pathlib import Path

import casadi as ca

_FLAGS = ("-O1", "-fPIC", "-shared", "-ffp-contract=off", "-fno-math-errno", "-pipe", "-w")
_LARGEST_SOURCE = 1_500_000  # characters; compile time grows faster than size
_running: list["Build"] = []


def _compiler() -> str | None:
    if os.environ.get("OCPDSL_NATIVE") == "0" or os.name != "posix":
        return None
    names = [os.environ["CC"]] if os.environ.get("CC") else ["cc", "gcc", "clang"]
    return next(filter(None, map(shutil.which, names)), None)


def _cache() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return Path(os.environ.get("OCPDSL_CACHE") or base / "ocpdsl")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _inlined(source: str) -> str:
    """CasADi exports its helpers for squares and maxima, so each use would be a call across the library."""
    source = source.replace("\ncasadi_real casadi_", "\nstatic inline casadi_real casadi_")
    for name, relation in ("fmax", ">"), ("fmin", "<"):
        source = source.replace(f"return {name}(x, y);", f"return x {relation} y || y != y ? x : y;")
    return source


class Build:
    """One function on its way to native code. Any failure leaves it interpreted."""

    def __init__(self, function: ca.Function) -> None:
        self.name, self.failed = function.name(), False
        self.ready: ca.Function | None = None
        self._compiler, self._owner = _compiler(), (0, 0)
        self._process: subprocess.Popen[bytes] | None = None
        try:
            if self._compiler is None:
                raise OSError("no compiler")
            generator = ca.CodeGenerator("kernel")
            generator.add(function)
            self._source = _inlined(generator.dump())
            self._key = _digest(f"{platform.system()} {platform.machine()} {_FLAGS} {self._source}".encode())
            self.failed = len(self._source) > _LARGEST_SOURCE
            self.ready = self._load()
        except (OSError, RuntimeError):
            self.failed = True

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._owner == (os.getpid(), threading.get_ident())

    def advance(self, wait: bool = False) -> None:
        """Start the compiler, or collect what it made."""
        if self._owner[0] != os.getpid():  # after a fork, the compiler belongs to the parent
            self._process, self._owner = None, (os.getpid(), threading.get_ident())
        try:
            if self.ready is None and not self.failed and self._process is None:
                self._start()
            if (
                self._process is not None
                and (self._process.wait() if wait else self._process.poll()) is not None
            ):
                self._collect()
        except (OSError, RuntimeError):
            self.failed = True

    def _start(self) -> None:
        self.ready = self._load()
        if self.ready is not None:
            return
        _cache().mkdir(mode=0o700, parents=True, exist_ok=True)
        self._folder = Path(tempfile.mkdtemp(prefix="build-", dir=_cache()))
        (self._folder / "kernel.c").write_text(self._source)
        self._process = subprocess.Popen(
            [str(self._compiler), *_FLAGS, "kernel.c", "-o", "kernel.so", "-lm"],
            cwd=self._folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        _running.append(self)

    def _collect(self) -> None:
        process, self._process = self._process, None
        _running.remove(self)
        try:
            if process is not None and process.returncode == 0:
                built = self._folder / "kernel.so"
                built.replace(_cache() / f"{self._key}-{_digest(built.read_bytes())}.so")
                self.ready = self._load()
            self.failed = self.ready is None
        finally:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _load(self) -> ca.Function | None:
        for path in _cache().glob(f"{self._key}-*.so"):
            with contextlib.suppress(OSError, RuntimeError):
                if path.stem.endswith(_digest(path.read_bytes())):
                    # CVODES insists that a derivative could be had, even where it takes none.
                    return ca.external(self.name, str(path.resolve()), {"enable_fd": True})
                path.unlink()
        return None

    def abandon(self) -> None:
        """Keep a finished result for the next run, or stop the compiler."""
        if self.is_running and self._process is not None:
            if self._process.poll() is None:
                with contextlib.suppress(OSError):
                    os.killpg(self._process.pid, signal.SIGKILL)
            self.advance(wait=True)


def finish_all() -> None:
    """Wait for this process's compilers."""
    for build in list(_running):
        if build.is_running:
            build.advance(wait=True)


@atexit.register
def _abandon_all() -> None:
    for build in list(_running):
        build.abandon()
