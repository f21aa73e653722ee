"""A CasADi function as a program for the native evaluator."""

import ctypes
import functools
import tempfile
import weakref
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from casadi import _casadi

from ocpdsl.kernels import cache, instructions, native, tables

_BY_ADDRESS: "weakref.WeakValueDictionary[tuple[int, int], Program]" = weakref.WeakValueDictionary()
_REGISTERED: dict[str, int] = {}  # by content, since CasADi's table of functions never lets go of one


class _Header(ctypes.Structure):
    """`Program` in evaluator.c."""

    _fields_ = [
        *((name, ctypes.c_void_p) for name in ("code", "constants", "callees", "knots", "heights")),
        *(
            (name, ctypes.c_longlong)
            for name in ("length", "inputs", "outputs", "slots", "first_constant", "first_callee")
        ),
        ("evaluate", ctypes.c_void_p),
        *((name, ctypes.c_longlong) for name in ("id", "memory")),
        *((name, ctypes.c_void_p) for name in ("arg", "res", "iw", "w")),
    ]


def program_of(function: ca.Function) -> "Program | None":
    """None without the evaluator, and for a function that needs Python or cannot be handed to C."""
    if (library := native.library()) is None or not function.is_a("SXFunction"):
        return None
    try:
        return _shared(function, library)
    except (OSError, RuntimeError):
        return None


def _shared(function: ca.Function, library: ctypes.CDLL) -> "Program":
    key = hash(function), id(library)
    if (found := _BY_ADDRESS.get(key)) is None:
        found = _BY_ADDRESS[key] = Program(function, library)
    return found


class Program:
    """It owns all the memory that the header at `address` points to."""

    def __init__(self, function: ca.Function, library: ctypes.CDLL) -> None:
        self.function, self.library = function, library
        inputs, outputs = function.nnz_in(), function.nnz_out()
        self._header = _Header(inputs=inputs, outputs=outputs)
        self._header.slots = self._header.first_constant = self._header.first_callee = inputs + outputs
        self.address, self._kept = ctypes.addressof(self._header), list[Any]()
        self._callees: list[Program] = []
        listing = instructions.listed(function, self._reserve) if function.is_a("SXFunction") else None
        if listing is not None:
            self._adopt(listing)
        elif (table := tables.polyline(function)) is not None:
            self._tabulate(*table)
        else:
            self._delegate()

    def _reserve(self, callee: ca.Function) -> int:
        self._callees.append(_shared(callee, self.library))
        return self._callees[-1]._header.slots

    def _adopt(self, listing: instructions.Listing) -> None:
        header = self._header
        header.code, header.length = self._keep(listing.code), len(listing.code)
        header.constants, header.first_constant = self._keep(listing.constants), listing.first_constant
        header.first_callee = listing.first_constant + len(listing.constants)
        header.slots = header.first_callee + sum(one._header.slots for one in self._callees)
        header.callees = self._keep(np.array([one.address for one in self._callees], np.uintp))

    def _tabulate(self, knots: np.ndarray, heights: np.ndarray) -> None:
        """Its one constant slot remembers the input that the outputs belong to."""
        header = self._header
        header.knots, header.heights, header.length = self._keep(knots), self._keep(heights), len(knots)
        header.constants = self._keep(np.array([np.nan]))
        header.slots = header.first_callee = header.first_constant + 1

    def _delegate(self) -> None:
        """To CasADi, through its C interface."""
        function, header, casadi = _flat(self.function), self._header, _interface()
        self.library.lock()
        try:
            header.id = _registered(function)
            header.memory = casadi.casadi_c_checkout_id(header.id)
        finally:
            self.library.unlock()
        header.evaluate = ctypes.cast(casadi.casadi_c_eval_id, ctypes.c_void_p).value
        arg, res = np.zeros(function.sz_arg(), np.uintp), np.zeros(function.sz_res(), np.uintp)
        arg[0], res[0] = self._keep(np.zeros(header.inputs + 1)), self._keep(np.zeros(header.outputs + 1))
        header.arg, header.res = self._keep(arg), self._keep(res)
        header.iw = self._keep(np.zeros(function.sz_iw() + 1, np.int64))
        header.w = self._keep(np.zeros(function.sz_w() + 1))

    def _keep(self, array: np.ndarray) -> int:
        self._kept.append(array)
        return array.ctypes.data


def _flat(function: ca.Function) -> ca.Function:
    """With one vector in and one out."""
    if any(one.class_name() == "CallbackInternal" for one in [function, *function.find_functions()]):
        raise RuntimeError("a callback needs Python")
    if function.n_in() == function.n_out() == 1:
        return function
    flat, patterns = ca.MX.sym("x", function.nnz_in()), [*map(function.sparsity_in, range(function.n_in()))]
    parts = ca.vertsplit(flat, np.cumsum([0, *(one.nnz() for one in patterns)]).tolist())
    found = function.call([*map(ca.sparsity_cast, parts, patterns)])
    return ca.Function("flat", [flat], [ca.vertcat(*(ca.vec(one.nz[:]) for one in found))])


@functools.cache
def _interface() -> ctypes.CDLL:
    return ctypes.CDLL(_casadi.__file__)


def _registered(function: ca.Function) -> int:
    with tempfile.TemporaryDirectory() as folder:
        function.save(str(path := Path(folder, "function.casadi")))
        if (key := cache.digest(path.read_bytes())) not in _REGISTERED:
            if _interface().casadi_c_push_file(bytes(path)):
                raise RuntimeError(f"CasADi could not load '{function.name()}'")
            _REGISTERED[key] = _interface().casadi_c_n_loaded() - 1
    return _REGISTERED[key]
