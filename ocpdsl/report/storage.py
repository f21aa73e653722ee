"""Save and load a result: a ZIP archive of one JSON document and NumPy arrays. See docs/file-format.md."""

import dataclasses
import functools
import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ocpdsl import records
from ocpdsl.records import Result
from ocpdsl.report.files import write_atomically

FORMAT = "ocpdsl result"
VERSION = 1

_DOCUMENT = "result.json"
# MiB, packed or unpacked. Usual results take a few, and a refusal stays under 500 MiB of memory.
_LIMIT = 128
# Parsing swells these parts many times over, so each gets a share of the limit.
_DOCUMENT_SHARE = 1 / 4
_DIRECTORY_SHARE = 1 / 16
_VALUES_PER_BYTE = 1 / 64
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
    """A file that is not a saved result, is damaged, or is too new or too large to read."""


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
    limit = _limit()
    foreign = ResultFileError(f"{path} is not a saved ocpdsl result. Give a file written by `solution.save`.")
    large = ResultFileError(
        f"{path} holds more than the limit of {limit / 2**20:g} MiB allows. "
        "If you trust the file, set OCPDSL_LOAD_LIMIT to a larger number of MiB."
    )
    with Path(path).open("rb") as file:
        if not b"PK\3\4".startswith(file.peek(4)[:4]):
            raise foreign
        size = os.fstat(file.fileno()).st_size  # zero for a pipe
        if size > limit or len(data := file.read(size or limit + 1)) > limit:
            raise large
    try:
        with _open(data, limit, large) as archive:
            document = _document(archive, limit, large)
            if not isinstance(document, dict) or document.get("format") != FORMAT:
                raise foreign
            if document["version"] > VERSION:
                raise ResultFileError(
                    f"{path} has format {document['version']}, and this ocpdsl reads up to format {VERSION}. "
                    "Upgrade ocpdsl to load it."
                )
            # However often a file names one array, it is unpacked once.
            result = _decode(document["result"], functools.cache(functools.partial(_array, archive)))
            if not isinstance(result, Result):
                raise foreign
            return result
    except ResultFileError:
        raise
    except _DAMAGE as error:
        raise ResultFileError(f"{path} is truncated or damaged. Copy or save it again.") from error


def _limit() -> int:
    text = os.environ.get("OCPDSL_LOAD_LIMIT", "").strip() or str(_LIMIT)
    if not text.isdecimal() or not int(text):
        raise ResultFileError(f"OCPDSL_LOAD_LIMIT must be a whole number of MiB above zero, not {text!r}.")
    return int(text) * 2**20


def _open(data: bytes, limit: int, large: ResultFileError) -> zipfile.ZipFile:
    most = limit * _DIRECTORY_SHARE

    class Content(io.BytesIO):
        def read(self, size: int | None = -1, /) -> bytes:
            if size is not None and size > most:
                raise large
            return super().read(size)

    archive = zipfile.ZipFile(Content(data))  # which reads the directory in one piece
    most = math.inf
    if sum(member.file_size for member in archive.infolist()) > limit:
        raise large
    return archive


def _document(archive: zipfile.ZipFile, limit: int, large: ResultFileError) -> Any:
    if _DOCUMENT not in archive.namelist():
        return None
    if archive.getinfo(_DOCUMENT).file_size > limit * _DOCUMENT_SHARE:
        raise large
    text = _member(archive, _DOCUMENT)
    if sum(map(text.count, b",[{")) > limit * _VALUES_PER_BYTE:
        raise large
    return json.loads(text)


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """At most the size that the directory states, however much more the data would unpack to."""
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise zipfile.BadZipFile("zipfile cannot bound what other methods unpack")
    with archive.open(member) as stream:
        return stream.read(member.file_size + 1)  # Reaching the end is what checks the checksum.


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    return np.lib.format.read_array(io.BytesIO(_member(archive, name)), allow_pickle=False)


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


def _decode(value: Any, array: Callable[[str], np.ndarray]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, array) for item in value)
    if not isinstance(value, dict):
        return value
    if "float" in value:
        return float(value["float"])
    if "array" in value:
        return array(value["array"])
    if "dict" in value:
        return {key: _decode(item, array) for key, item in value["dict"].items()}
    kind = _RECORDS[value["record"]]
    # Fields from a later release are skipped unread, and those it added have defaults for older files.
    known = {field.name for field in dataclasses.fields(kind)}
    return kind(**{name: _decode(item, array) for name, item in value["fields"].items() if name in known})
