"""A CCSDS file, KVN or XML, as one list of entries that know their lines."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, NoReturn
from xml.parsers import expat

from ocpdsl.model.errors import ModelError

STATE_KEYS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
FREE_TEXT = ("OBJECT_NAME", "OBJECT_ID", "ORIGINATOR", "MESSAGE_ID", "CLASSIFICATION")
NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:E[-+]?[0-9]+)?"

_LARGEST_FILE = 256  # MiB, which holds a million states
_OPENING = 2**16  # bytes, within which a message must say what it is
_VERSION = re.compile(r"CCSDS_([A-Z]+)_VERS")
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNITS = {
    **dict.fromkeys(STATE_KEYS[:3], ("km",)),
    **dict.fromkeys(STATE_KEYS[3:], ("km/s",)),
    **dict.fromkeys(("SOLAR_RAD_AREA", "DRAG_AREA"), ("m**2", "m^2", "m2", "m²")),
    "MASS": ("kg",),
    "MAN_DURATION": ("s",),
}


class Entry(NamedTuple):
    """`KEY = value [unit]`. A marker such as META_START has no value, and a row of numbers has no key."""

    line: int
    key: str
    value: str | None = None
    unit: str = ""

    def __str__(self) -> str:
        text = " = ".join(part for part in (self.key or None, self.value) if part is not None)
        return f"{text} [{self.unit}]" if self.unit else text

    def refuse(self, fault: str, remedy: str) -> NoReturn:
        raise ModelError(f"Line {self.line} {fault}: {str(self)[:120]!r}. {remedy}")

    def number(self) -> float:
        """The value of a key whose unit is the standard's."""
        if not re.fullmatch(NUMBER, self.value or ""):
            self.refuse(
                "is not a state" if self.key in STATE_KEYS else "is not a number",
                "Write one number, with a decimal point.",
            )
        units = _UNITS.get(self.key, ("n/a", "-", "1"))
        if self.unit and self.unit not in units:
            self.refuse(f"has the unit {self.unit!r}", f"The standard asks for {units[0]}.")
        return float(str(self.value))


class NotAMessage(ModelError):
    """The text is neither KVN nor XML of any CCSDS message."""


def load(file: Path) -> tuple[str, list[Entry]]:
    """The kind of message, such as "OEM", and its entries without comments."""
    with file.open("rb") as stream:
        opening = stream.read(_OPENING)
        if not re.search(rb"CCSDS|<(\w+:)?(NDM|OEM|OPM)\b", opening.replace(b"\0", b"").upper()):
            raise NotAMessage("it does not begin with CCSDS_OEM_VERS or CCSDS_OPM_VERS")
        limit = _LARGEST_FILE * 2**20
        if file.stat().st_size > limit or len(data := opening + stream.read(limit)) > limit:
            raise ModelError(
                f"The limit of a file is {_LARGEST_FILE} MiB. Cut it to the times that you need."
            )
    text = _decode(data)
    entries = list(_from_xml(text) if text.lstrip().startswith("<") else _from_kvn(text))
    if not entries or not (version := _VERSION.fullmatch(entries[0].key)):
        raise NotAMessage("it does not begin with CCSDS_OEM_VERS or CCSDS_OPM_VERS")
    return version[1], entries


def add(block: dict[str, Entry], entry: Entry) -> None:
    if entry.key in block:
        raise ModelError(
            f"{entry.key} is given twice, on line {block[entry.key].line} and on line {entry.line}. Keep one."
        )
    block[entry.key] = entry


def require(block: dict[str, Entry], key: str) -> Entry:
    if key not in block:
        start = min((entry.line for entry in block.values()), default=0)
        raise ModelError(
            f"{key} is missing{f' from the part that starts on line {start}' * bool(start)}. Add it."
        )
    return block[key]


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Everything that matters is ASCII, so an unknown code page can spoil only a comment or a name.
    text = data.decode(encoding) if encoding else data.decode("utf-8", errors="replace")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _upper(text: str) -> str:
    """Fortran's exponent D becomes E too."""
    return re.sub(r"D(?<=[0-9.]D)(?=[-+]?[0-9])", "E", text.upper())


def _entry(line: int, key: str, value: str, unit: str = "") -> Entry:
    """In the standard's letter case and spacing."""
    key, value = key.strip().upper(), " ".join(value.split())
    is_text = key in FREE_TEXT or key.startswith("USER_DEFINED_")
    if not is_text and (match := re.fullmatch(r"([^\[]*)\[(.*)\]", value)):
        value, unit = match[1].strip(), match[2]
    return Entry(line, key, value if is_text else _upper(value), "".join(unit.lower().split()))


def _from_kvn(text: str) -> Iterator[Entry]:
    for number, raw in enumerate(text.split("\n"), start=1):
        line = _upper(" ".join(raw.split()))
        key, equals, value = raw.partition("=")
        if not line or line.startswith("COMMENT"):
            continue
        if equals:
            yield _entry(number, key, value)
        else:
            yield Entry(number, line) if re.fullmatch("[A-Z_]+", line) else Entry(number, "", line)


@dataclass
class _Element:
    line: int
    tag: str
    attributes: dict[str, str]
    text: str = ""
    children: list["_Element"] = field(default_factory=list)


def _tree(text: str) -> _Element:
    """ElementTree would drop the line numbers."""
    parser, content = expat.ParserCreate(), text.lstrip()
    skipped, path = text.count("\n", 0, len(text) - len(content)), [_Element(0, "", {})]

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(path) > 20:
            raise NotAMessage("its elements are nested too deeply")
        lower = {name.lower(): value for name, value in attributes.items()}
        element = _Element(parser.CurrentLineNumber + skipped, tag.rpartition(":")[2].upper(), lower)
        if element.tag != "COMMENT":
            path[-1].children.append(element)
        path.append(element)

    def characters(data: str) -> None:
        if not path[-1].children:
            path[-1].text += data

    def entity(*_: object) -> None:
        raise NotAMessage("it declares entities")

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: path.pop()
    parser.CharacterDataHandler, parser.EntityDeclHandler = characters, entity
    try:
        parser.Parse(content, True)
    except expat.ExpatError as error:
        raise NotAMessage(f"{expat.ErrorString(error.code)} on line {error.lineno + skipped}") from None
    return path[0]


def _from_xml(text: str) -> Iterator[Entry]:
    messages = _tree(text).children
    if messages and messages[0].tag == "NDM":
        messages = [child for child in messages[0].children if child.children]
        messages = [child for child in messages if child.tag in ("OEM", "OPM")] or messages[:1]
        if len(messages) > 1:
            lines = " and ".join(str(message.line) for message in messages[:2])
            raise ModelError(f"The <ndm> holds {len(messages)} orbits, as on lines {lines}. Keep one.")
    for message in messages:
        if message.children:
            yield Entry(message.line, f"CCSDS_{message.tag}_VERS", message.attributes.get("version", ""))
            yield from _flatten(message, message.tag == "OEM")


def _flatten(parent: _Element, is_oem: bool) -> Iterator[Entry]:
    """The entries that KVN would have."""
    for element in parent.children:
        line, tag = element.line, element.tag
        if not element.children:
            if element.text.strip():
                name = element.attributes.get("parameter")
                yield _entry(
                    line, f"{tag}_{name}" if name else tag, element.text, element.attributes.get("units", "")
                )
        elif is_oem and tag == "METADATA":
            yield from (Entry(line, "META_START"), *_flatten(element, is_oem), Entry(line, "META_STOP"))
        elif is_oem and tag == "STATEVECTOR":
            block: dict[str, Entry] = {}
            for entry in _flatten(element, is_oem):
                add(block, entry)
            numbers = (repr(require(block, key).number()).upper() for key in STATE_KEYS)
            yield Entry(line, "", " ".join([str(require(block, "EPOCH").value), *numbers]))
        elif is_oem and tag == "COVARIANCEMATRIX":
            entries = list(_flatten(element, is_oem))
            terms = [str(entry.value) for entry in entries if entry.key[:2] in ("CX", "CY", "CZ")]
            yield Entry(line, "COVARIANCE_START")
            yield from (entry for entry in entries if entry.key[:2] not in ("CX", "CY", "CZ"))
            for row in range(6):
                yield Entry(line, "", " ".join(terms[row * (row + 1) // 2 :][: row + 1]))
            yield Entry(line, "COVARIANCE_STOP")
        else:
            yield from _flatten(element, is_oem)
