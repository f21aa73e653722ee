"""The data of a page as JSON that is safe inside a script element. `unpack` in page.js reads it."""

import base64
import json
import math
from typing import Any

import numpy as np

from ocpdsl.report.style import drawable

_SINGLE_RANGE = 1e-30, 1e30
_MOST_OFFSET = 30  # in ranges of a column; beyond it, single precision would blur a close-up


def pack(document: Any) -> str:
    """Each distinct array is stored once, in base 64, and named by its place in a list."""
    arrays: dict[tuple[str, bytes], int] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            stored = _narrowed(drawable(value))
            index = arrays.setdefault((stored.dtype.str, stored.tobytes()), len(arrays))
            return {"array": index, "shape": value.shape}
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        value = value.item() if isinstance(value, np.generic) else value
        return None if isinstance(value, float) and not math.isfinite(value) else value

    body = plain(document)
    listed = [[int(kind[-1]), base64.b64encode(data).decode()] for kind, data in arrays]
    return json.dumps({"arrays": listed, "body": body}, separators=(",", ":")).replace("<", r"\u003c")


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Single precision, unless the values are extreme or vary little beside their size."""
    if not values.size:
        return values.astype("<f4")
    rows = values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1)
    size = np.fmax.reduce(np.abs(rows), axis=None)
    extent = np.fmax.reduce(np.fmax.reduce(rows) - np.fmin.reduce(rows))
    fits = size == 0 or (_SINGLE_RANGE[0] < size < _SINGLE_RANGE[1] and size < _MOST_OFFSET * extent)
    return values.astype("<f4" if fits else "<f8")
