"""The inside of a lookup table, which CasADi shows only in its serial form."""

import re

import casadi as ca
import numpy as np


def knots(table: ca.Function) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Those of each axis, or none if they are inputs. And for each spline within it, the degrees."""
    serial = _serial(table)

    def vectors(name: bytes, kind: str) -> list[np.ndarray]:
        entries = np.dtype([("tag", "u1"), ("value", kind)])
        return [
            np.frombuffer(serial, entries, int.from_bytes(match[1], "little"), match.end())["value"]
            for match in re.finditer(name + b"VJ(.{8})", serial, re.DOTALL)
        ]

    degrees = vectors(b"BSplineCommon::degree", "<i8")
    names = (b"BSplineCommon::knots", b"BSplineCommon::offset") if degrees else (b"t::grid", b"t::offset")
    grids, offsets = vectors(names[0], "<f8"), vectors(names[1], "<i8")
    if not grids or not len(grids[0]):
        return [], degrees
    return [np.unique(one) for one in np.split(grids[0], offsets[0][1:-1])], degrees


def polyline(function: ca.Function) -> tuple[np.ndarray, np.ndarray] | None:
    """The knots of a linear table with one axis, and its row of values at each."""
    if function.class_name() != "LinearInterpolant" or function.nnz_in() != 1:
        return None
    if b"exact" in _serial(function):  # this lookup mode divides, and so may round to another piece
        return None
    (axis,), _ = knots(function)
    values = function(axis[None]).full().T
    return (axis, np.ascontiguousarray(values)) if np.isfinite(values).all() else None


def _serial(table: ca.Function) -> bytes:
    letters = np.frombuffer(table.serialize({"debug": True}).encode(), np.uint8) - ord("a")
    return (letters[::2] + 16 * letters[1::2]).tobytes()
