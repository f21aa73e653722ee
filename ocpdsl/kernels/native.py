"""Generated C for hot functions: compiled in the background, and cached by content.

Floating-point contraction is off, so the C gives the same numbers as CasADi's interpreter. Whatever cannot
be generated, compiled, linked or trusted stays with that interpreter.
"""

import atexit
import contextlib
import ctypes
import os
import platform
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import casadi as ca

from ocpdsl.kernels import cache

_FLAGS = (
    *("-O1", "-fPIC", "-shared", "-ffp-contract=off", "-fno-math-errno", "-pipe"),
    # CasADi writes calls to functions that C does not have, such as erfinv.
    "-Werror=implicit-function-declaration",
    # Or else a call to a kernel named `step` would go to the C library's function of that name.
    *(("-fno-semantic-interposition", "-Wl,-Bsymbolic") if sys.platform == "linux" else ()),
)
_LARGEST_SOURCE = 1_500_000  # characters; compile time grows faster than size
_running: list["Build"] = []


def _compiler() -> str | None:
    if os.environ.get("OCPDSL_NATIVE") == "0" or os.name != "posix":
        return None
    names = [os.environ["CC"]] if os.environ.get("CC") else ["cc", "gcc", "clang"]
    return next(filter(None, map(shutil.which, names)), None)


def _has_spare_core() -> bool:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return sum(build._is_compiling() for build in list(_running)) < max(cores - 1, 1)


def _inlined(source: str) -> str:
    """CasADi exports its helpers for squares and maxima, so each use would be a call across the library."""
    source = source.replace("\ncasadi_real casadi_", "\nstatic inline casadi_real casadi_")
    for name, relation in ("fmax", ">"), ("fmin", "<"):
        source = source.replace(f"return {name}(x, y);", f"return x {relation} y || y != y ? x : y;")
    return source


class Build:
    """One function on its way to native code. Any failure leaves it interpreted.

    `appendix` is C that is compiled with the function and may call it. `path` is the library of `ready`.
    """

    def __init__(self, function: ca.Function, appendix: str = "") -> None:
        self.name, self.failed = function.name(), False
        self.ready: ca.Function | None = None
        self.path: Path | None = None
        self._lock = threading.Lock()
        self._compiler, self._owner = _compiler(), (os.getpid(), 0)
        self._process: subprocess.Popen[bytes] | None = None
        try:
            if self._compiler is None:
                raise OSError("no compiler")
            if any(one.class_name() == "CallbackInternal" for one in function.find_functions()):
                raise OSError("a callback has no C, and CasADi would print a warning")
            generator = ca.CodeGenerator("kernel")
            generator.add(function)
            self._source = _inlined(generator.dump()) + appendix
            target = f"{platform.system()} {platform.machine()} {_FLAGS}"
            self._key = cache.digest(f"{target} {self._source}".encode())
            self.failed = len(self._source) > _LARGEST_SOURCE
            self.ready = self._load()
        except (OSError, RuntimeError):
            self.failed = True

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._owner == (os.getpid(), threading.get_ident())

    def advance(self, wait: bool = False) -> None:
        """Start the compiler, or collect what it made. Unless `wait`, it starts only on a spare core."""
        if self._owner[0] != os.getpid():  # after a fork, the compiler belongs to the parent
            self._process, self._owner, self._lock = None, (os.getpid(), 0), threading.Lock()
        if not self._lock.acquire(blocking=wait):
            return
        try:
            is_due = self.ready is None and not self.failed and self._process is None
            if is_due and (wait or _has_spare_core()):
                self._start()
            if (
                self._process is not None
                and (self._process.wait() if wait else self._process.poll()) is not None
            ):
                self._collect()
        except (OSError, RuntimeError):
            self.failed = True
        finally:
            self._lock.release()

    def _is_compiling(self) -> bool:
        process = self._process
        return process is not None and self._owner[0] == os.getpid() and process.poll() is None

    def _start(self) -> None:
        self.ready = self._load()
        if self.ready is not None:
            return
        self._owner = (os.getpid(), threading.get_ident())
        self._folder = Path(tempfile.mkdtemp(prefix="build-", dir=cache.folder(create=True)))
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
                cache.store(self._key, self._folder / "kernel.so")
                self.ready = self._load()
            self.failed = self.ready is None
        finally:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _load(self) -> ca.Function | None:
        for path in cache.libraries(self._key):
            with contextlib.suppress(OSError, RuntimeError):
                # CasADi binds a symbol at its first call, where a missing one ends the process.
                ctypes.CDLL(str(path), os.RTLD_NOW)
                # CVODES insists that a derivative could be had, even where it takes none.
                function = ca.external(self.name, str(path), {"enable_fd": True})
                self.path = path
                return function
        return None

    def abandon(self) -> None:
        """Keep a finished result for the next run, or stop the compiler."""
        process = self._process
        if process is not None and self._owner[0] == os.getpid():
            if process.poll() is None:
                with contextlib.suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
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
