"""CCSDS orbit messages, to and from files. No other module touches the library that parses them."""

import codecs
import math
import re
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ocpdsl.astro import bodies, checks
from ocpdsl.astro.epoch import SYSTEMS, Epoch
from ocpdsl.astro.table import Rows
from ocpdsl.model.errors import ModelError

# States stay in the file's frame, and are written back in it. The mean equator of J2000 is 0.02 arcseconds
# from the ICRF, which affects only the directions of the pole and the third bodies.
_FRAMES = {"ICRF": "ICRF", "GCRF": "GCRF", "EME2000": "EME2000", "J2000": "EME2000"}

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FREE_TEXT = ("OBJECT_NAME", "OBJECT_ID", "ORIGINATOR", "MESSAGE_ID", "CLASSIFICATION")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?"
_NUMERIC_LINE = re.compile(
    rf"(?:[XYZ](?:_DOT)? = {_NUMBER}(?: ?\[.*\])?|\S+(?: {_NUMBER}){{6}}(?:(?: {_NUMBER}){{3}})?)"
)


@dataclass(frozen=True)
class Segment:
    epochs: list[Epoch]
    states: np.ndarray
    usable: tuple[Epoch, Epoch] | None  # An OPM's one state is usable at any time.

    def relative_to(self, origin: Epoch) -> Rows:
        times = np.array([epoch.since(origin) for epoch in self.epochs])
        return Rows(times, self.states, *(epoch.since(origin) for epoch in self.usable or ()))


@dataclass(frozen=True)
class Message:
    file: str
    name: str
    center: str
    frame: str
    start: Epoch
    segments: list[Segment]
    radiation: float = 0.0
    manoeuvres: tuple[tuple[Epoch, float], ...] = ()

    @property
    def is_table(self) -> bool:
        return self.segments[0].usable is not None

    def limits(self, origin: Epoch) -> tuple[float, float, str]:
        """The seconds from `origin` between which the message describes free flight, and why."""
        if self.is_table:
            ends = [epoch.since(origin) for segment in self.segments for epoch in segment.usable or ()]
            low, high = min(ends), max(ends)
            return low, high, f"{self.file} covers only {origin.after(low)} to {origin.after(high)}"
        known, low, high = self.start.since(origin), -math.inf, math.inf
        for ignition, duration in self.manoeuvres:
            begin = ignition.since(origin)
            if begin >= known:
                high = min(high, begin)
            else:
                low = max(low, min(begin + duration, known))
                high = known if begin + duration > known else high
        dates = " and ".join(str(origin.after(end)) for end in (low, high) if math.isfinite(end))
        return low, high, f"a target must coast, and {self.file} has it manoeuvre at {dates}"


def read(path: str | PathLike[str]) -> Message:
    import ccsds_ndm

    file = _path(path)
    try:
        text = _decode(file.read_bytes())
    except OSError as error:
        raise ModelError(f"Cannot read {file}: {error.strerror}. Check the path.") from None
    except UnicodeError as error:
        raise ModelError(f"Cannot read {file}: {error}. Save it as UTF-8.") from None
    try:
        parsed = ccsds_ndm.from_str(text.strip() if text.lstrip().startswith("<") else _tidy(text))
        if isinstance(parsed, ccsds_ndm.Oem):
            return _from_oem(file.name, parsed)
        if isinstance(parsed, ccsds_ndm.Opm):
            return _from_opm(file.name, parsed)
    except ModelError as error:
        raise ModelError(f"In {file.name}: {error.args[0]}") from None
    except (ValueError, ccsds_ndm.NdmError) as error:  # type: ignore[attr-defined]
        detail = " ".join(str(error).split())[:300].rstrip(".:")
        if place := re.search(r"at line (\d+)", detail):
            line = "".join(text.split("\n")[int(place[1]) - 1 :][:1])
            detail += f", which reads {line.strip()[:120]!r}"
        raise ModelError(
            f"{file.name} is not a valid CCSDS OEM or OPM: {detail}. Correct the file."
        ) from None
    raise ModelError(f"{file.name} is a CCSDS {type(parsed).__name__.upper()}. Give an OEM or an OPM.")


def write(path: str | PathLike[str], lines: list[str]) -> None:
    """Check a KVN message and save it, as XML if the name ends in .xml."""
    import ccsds_ndm

    file, text = _path(path), "\n".join(lines) + "\n"
    parsed: Any = ccsds_ndm.from_str(text)
    try:
        file.write_text(parsed.to_str("xml") if file.suffix.lower() == ".xml" else text, encoding="ascii")
    except OSError as error:
        raise ModelError(f"Cannot write {file}: {error.strerror}. Check the path.") from None


def _path(path: Any) -> Path:
    if not isinstance(path, str | PathLike):
        raise ModelError(f"path must be the name of a file, not {path!r}.")
    return Path(path)


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Everything that matters is ASCII, so an unknown code page can spoil only a comment or a name.
    text = data.decode(encoding) if encoding else data.decode("utf-8", errors="replace")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _tidy(text: str) -> str:
    """KVN in the standard's letter case and spacing. Lines keep their numbers, for the parser's messages."""
    lines = []
    for number, raw in enumerate(text.split("\n"), start=1):
        line = " ".join(raw.split())
        key, equals, value = (part.strip() for part in line.partition("="))
        if line.upper().startswith("COMMENT"):
            line = ""
        elif equals and key.upper() in _FREE_TEXT:
            line = f"{key.upper()} = {value}"
        elif equals:
            value, bracket, unit = value.partition("[")
            line = f"{key.upper()} = {value.upper()}{bracket}{unit.lower()}"
        else:
            line = line.upper()
        # The parser stops at a malformed number without saying so, or blames the next line.
        if re.match(r"[XYZ](_DOT)? =|\d{4}-\d", line) and not _NUMERIC_LINE.fullmatch(line):
            raise ModelError(
                f"Line {number} is not a state: {raw.strip()[:120]!r}. "
                "Write all its numbers, with decimal points and with spaces between them."
            )
        lines.append(line)
    return "\n".join(lines) + "\n"


def _identify(metadata: Any) -> tuple[str, str, str, str]:
    return (
        metadata.object_name.strip(),
        checks.one_of("CENTER_NAME", metadata.center_name, bodies.CENTERS),
        _FRAMES[checks.one_of("REF_FRAME", metadata.ref_frame, _FRAMES)],
        checks.one_of("TIME_SYSTEM", metadata.time_system, SYSTEMS),
    )


def _from_opm(file: str, opm: Any) -> Message:
    name, center, frame, system = _identify(opm.segment.metadata)
    data = opm.segment.data
    vector, craft = data.state_vector, data.spacecraft_parameters
    epoch = Epoch.parse(vector.epoch, system)
    state = checks.numbers(
        "The state", [[vector.x, vector.y, vector.z, vector.x_dot, vector.y_dot, vector.z_dot]]
    )
    radiation = 0.0
    if craft and craft.mass and craft.solar_rad_area and craft.solar_rad_coeff:
        radiation = craft.solar_rad_coeff * craft.solar_rad_area / craft.mass
    burns = tuple(
        (Epoch.parse(m.man_epoch_ignition, system), m.man_duration) for m in data.maneuver_parameters
    )
    return Message(file, name, center, frame, epoch, [Segment([epoch], state, None)], radiation, burns)


def _from_oem(file: str, oem: Any) -> Message:
    identities = [_identify(segment.metadata) for segment in oem.segments]
    keys = "OBJECT_NAME", "CENTER_NAME", "REF_FRAME", "TIME_SYSTEM"
    for key, values in zip(keys, zip(*identities, strict=True), strict=True):
        if len({value.upper() for value in values}) > 1:
            raise ModelError(f"The segments differ in {key}: {', '.join(values)}. Split the file.")
    name, center, frame, system = identities[0]
    segments = sorted((_segment(segment, system) for segment in oem.segments), key=lambda pair: pair[0].count)
    return Message(file, name, center, frame, segments[0][0], [segment for _, segment in segments])


def _segment(segment: Any, system: str) -> tuple[Epoch, Segment]:
    """The first usable epoch, and the segment."""
    epochs = [Epoch.parse(text, system) for text in segment.data.state_vector_epochs]
    states = np.array(segment.data.state_vector_numpy)[:, :6]
    if not np.isfinite(states).all():
        raise ModelError("A state is not finite. Correct the file.")
    for earlier, later in zip(epochs, epochs[1:], strict=False):
        if later.count < earlier.count:
            raise ModelError(
                f"The state at {later} follows that at {earlier}. Put the states in order of time."
            )
    low, high = epochs[0], epochs[-1]
    if text := segment.metadata.useable_start_time:
        low = max(low, Epoch.parse(text, system), key=lambda epoch: epoch.count)
    if text := segment.metadata.useable_stop_time:
        high = min(high, Epoch.parse(text, system), key=lambda epoch: epoch.count)
    return low, Segment(epochs, states, (low, high))
