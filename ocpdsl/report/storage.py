"""Save and load a result: a ZIP archive of one JSON document and NumPy arrays. See docs/file-format.md."""

import dataclasses
import io
import json
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ocpdsl import records
from ocpdsl.records import Result
from ocpdsl.report.files import write_atomically

FORMAT = "ocpdsl result"
VERSION = 1

_DOCUMENT = "result.json"
# The only types that a file can ask for.
_RECORDS: dict[str, Any] = {
    name: kind for name, kind in vars(records).items() if dataclasses.is_dataclass(kind)
}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


class ResultFileError(ValueError):
    """A file that is not a saved result, is damaged, or is too new to read."""


def save(result: Result, path: str | Path) -> None:
    arrays: dict[str, np.ndarray] = {}
    document = {"format": FORMAT, "version": VERSION, "result": _encode(result, arrays)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
        for name, array in arrays.items():
            content = io.BytesIO()
            np.lib.format.write_array(content, array, allow_pickle=False)
            archive.writestr(name, content.getvalue())
    write_atomically(path, buffer.getvalue())


def load(path: str | Path) -> Result:
    data = Path(path).read_bytes()
    foreign = ResultFileError(f"{path} is not a saved ocpdsl result. Give a file written by `solution.save`.")
    if not b"PK\3\4".startswith(data[:4]):
        raise foreign
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            document = json.loads(archive.read(_DOCUMENT)) if _DOCUMENT in archive.namelist() else None
            if not isinstance(document, dict) or document.get("format") != FORMAT:
                raise foreign
            if document["version"] > VERSION:
                raise ResultFileError(
                    f"{path} has format {document['version']}, and this ocpdsl reads up to format {VERSION}. "
                    "Upgrade ocpdsl to load it."
                )
            result = _decode(document["result"], archive)
            if not isinstance(result, Result):
                raise foreign
            return result
    except ResultFileError:
        raise
    except _DAMAGE as error:
        raise ResultFileError(f"{path} is truncated or damaged. Copy or save it again.") from error


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        name = f"arrays/{len(arrays)}.npy"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, tuple | list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if type(value) in _RECORDS.values():
        names = [field.name for field in dataclasses.fields(value)]
        fields = {name: _encode(getattr(value, name), arrays) for name in names}
        return {"record": type(value).__name__, "fields": fields}
    raise TypeError(f"A result holds only plain data, so {value!r} cannot be saved.")


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, archive) for item in value)
    if not isinstance(value, dict):
        return value
    if "float" in value:
        return float(value["float"])
    if "array" in value:
        # Reading the whole member is what checks its checksum.
        return np.lib.format.read_array(io.BytesIO(archive.read(value["array"])), allow_pickle=False)
    if "dict" in value:
        return {key: _decode(item, archive) for key, item in value["dict"].items()}
    kind = _RECORDS[value["record"]]
    # Fields from a later release are skipped unread, and those it added have defaults for older files.
    known = {field.name for field in dataclasses.fields(kind)}
    return kind(**{name: _decode(item, archive) for name, item in value["fields"].items() if name in known})
