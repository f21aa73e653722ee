"""The native evaluator: one small C library for all kernels, compiled once on each machine and cached.

Floating-point contraction is off, so it gives the same numbers as CasADi's interpreter. Where it cannot be
compiled, linked or trusted, that interpreter does the work.
"""

import contextlib
import ctypes
import functools
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import casadi as ca

from ocpdsl.kernels import cache

SOURCE = Path(__file__).with_name("evaluator.c")
_FLAGS = (
    *("-O2", "-ftree-vectorize", "-fPIC", "-shared", "-pipe", "-pthread"),
    *("-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"),
    # Or else its calls to its own functions could go to any library that has their names.
    *(("-Wl,-Bsymbolic",) if sys.platform == "linux" else ()),
)
_SETTINGS = "OCPDSL_NATIVE", "OCPDSL_CACHE", "CC"
_PATIENCE = 60  # seconds, for a compiler that needs about half of one


def library() -> ctypes.CDLL | None:
    return _library(*map(os.environ.get, _SETTINGS))


@functools.cache
def _library(switch: str | None, _folder: str | None, named: str | None) -> ctypes.CDLL | None:
    compiler = next(filter(None, map(shutil.which, [named] if named else ["cc", "gcc", "clang"])), None)
    if switch == "0" or os.name != "posix" or compiler is None:
        return None
    try:
        features = _features()
        flags = [*_FLAGS, *["-march=native"] * bool(features)]
        flags += ["-mprefer-vector-width=512"] * (" avx512f" in features)
        flags += [f"-D{name}={getattr(ca, name)}" for name in dir(ca) if name.startswith("OP_")]
        target = f"{platform.system()} {platform.machine()} {features} {flags}"
        key = cache.digest(target.encode() + SOURCE.read_bytes())
        if (found := _loaded(key)) is None:
            _compile(key, [compiler, *flags])
        return found or _loaded(key)
    except (OSError, subprocess.SubprocessError):
        return None


def _features() -> str:
    """The processor's vector instructions, where the system tells them. Machines may share a cache."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith("flags")), "")
    return ""


def _compile(key: str, command: list[str]) -> None:
    with tempfile.TemporaryDirectory(prefix="build-", dir=cache.folder(create=True)) as folder:
        subprocess.run(
            [*command, str(SOURCE), "-o", "kernel.so", "-lm"],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_PATIENCE,
            check=True,
        )
        cache.store(key, Path(folder, "kernel.so"))


def _loaded(key: str) -> ctypes.CDLL | None:
    for path in cache.libraries(key):
        with contextlib.suppress(OSError, AttributeError):
            found = ctypes.CDLL(str(path), os.RTLD_NOW)
            found.once.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_longlong]
            found.repeat.argtypes = [ctypes.c_void_p] * 4 + [ctypes.c_longlong] * 3
            found.repeat.restype = ctypes.c_longlong
            return found
    return None
