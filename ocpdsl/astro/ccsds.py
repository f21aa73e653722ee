"""CCSDS orbit messages, to and from files.

What makes the orbit is read here, and a fault in it is a refusal. The rest is left to a library's strict
parser, whose complaint becomes a warning.
"""

import contextlib
import math
import re
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ocpdsl.astro import bodies, validation
from ocpdsl.astro import ccsds_syntax as syntax
from ocpdsl.astro.ccsds_syntax import FREE_TEXT, NUMBER, STATE_KEYS, Entry, add, require
from ocpdsl.astro.epoch import SYSTEMS, Epoch
from ocpdsl.astro.frames import Frame
from ocpdsl.astro.table import Rows
from ocpdsl.model.errors import ModelError

_Block = dict[str, Entry]

_ANGLES = ("RA_OF_ASC_NODE", "ARG_OF_PERICENTER", "TRUE_ANOMALY", "MEAN_ANOMALY")
_COMMON_KEYS = {*FREE_TEXT, "CREATION_DATE", "CENTER_NAME", "REF_FRAME", "REF_FRAME_EPOCH", "TIME_SYSTEM"}
_OEM_KEYS = {
    *_COMMON_KEYS,
    *(f"{use}{end}_TIME" for use in ("", "USEABLE_") for end in ("START", "STOP")),
    *("INTERPOLATION", "INTERPOLATION_DEGREE"),
}
_OPM_KEYS = {
    *(*_COMMON_KEYS, "EPOCH", *STATE_KEYS, "SEMI_MAJOR_AXIS", "ECCENTRICITY", "INCLINATION", *_ANGLES, "GM"),
    *("MASS", "SOLAR_RAD_AREA", "SOLAR_RAD_COEFF", "DRAG_AREA", "DRAG_COEFF", "COV_REF_FRAME"),
    *(f"C{row}_{column}" for row in STATE_KEYS for column in STATE_KEYS),
}
_MANOEUVRE_KEYS = {"MAN_DURATION", "MAN_DELTA_MASS", "MAN_REF_FRAME", "MAN_DV_1", "MAN_DV_2", "MAN_DV_3"}
_ROW = re.compile(rf"\S+(?: {NUMBER}){{6}}(?:(?: {NUMBER}){{3}})?")
_DATED = re.compile(r"\d{4}-\d")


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
    frame: Frame  # the file's. States are in it if it is inertial, and otherwise in the ICRF's axes.
    start: Epoch
    segments: list[Segment]
    radiation: float = 0.0
    drag: float = 0.0
    manoeuvres: tuple[tuple[Epoch, float], ...] = ()
    warnings: tuple[str, ...] = ()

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
    file = _path(path)
    try:
        kind, entries = syntax.load(file)
        if kind in ("OEM", "OPM"):
            message = (_from_oem if kind == "OEM" else _from_opm)(file.name, entries[1:])
            notes = (*message.warnings, *_other_faults(entries))
            return replace(message, warnings=tuple(f"In {file.name}: {note}" for note in notes))
    except OSError as error:
        raise ModelError(f"Cannot read {file}: {error.strerror}. Check the path.") from None
    except UnicodeError as error:
        raise ModelError(f"Cannot read {file}: {error}. Save it as UTF-8.") from None
    except syntax.NotAMessage as error:
        raise ModelError(
            f"{file.name} is not a valid CCSDS OEM or OPM: {error.args[0]}. Correct the file."
        ) from None
    except ModelError as error:
        raise ModelError(f"In {file.name}: {error.args[0]}") from None
    raise ModelError(f"{file.name} is a CCSDS {kind}. Give an OEM or an OPM.")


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


def _other_faults(entries: list[Entry]) -> list[str]:
    """The strict parser's first complaint, once the ordinary forms that it refuses are taken out."""
    import ccsds_ndm

    kept: list[Entry] = []
    for entry in entries:
        if entry.key == "COVARIANCE_START" and kept[-1].key == "COVARIANCE_STOP":
            kept.pop()  # XML wraps each matrix, and KVN all of them
        elif entry.key in _ANGLES and re.fullmatch(NUMBER, entry.value or ""):
            kept.append(entry._replace(value=str(entry._replace(unit="").number() % 360)))
        elif entry.key != "INTERPOLATION":
            kept.append(entry)
    try:
        ccsds_ndm.from_str("".join(f"{entry}\n" for entry in kept))
    except (ValueError, ccsds_ndm.NdmError) as error:  # type: ignore[attr-defined]
        detail = " ".join(str(error).split())[:300].rstrip(".:")
        if place := re.search(r"at line (\d+)(, column \d+)?", detail):
            entry = kept[min(int(place[1]), len(kept)) - 1]
            detail = detail.replace(place[0], f"near line {entry.line}")
        return [f"A fault was passed over, since the orbit does not depend on it. {detail}."]
    return []


def _text(block: _Block, key: str) -> str:
    return require(block, key).value or ""


def _date(entry: Entry, system: str) -> Epoch:
    try:
        epoch = Epoch.parse(entry.value, system)
    except ModelError as error:
        raise ModelError(f"On line {entry.line}: {error.args[0]}") from None
    return epoch.to(system)


def _identify(metadata: _Block) -> tuple[str, str, str]:
    """The vehicle's name, the centre and the time system."""
    center = _text(metadata, "CENTER_NAME")
    return (
        "OBJECT_NAME" in metadata and metadata["OBJECT_NAME"].value or "target",
        validation.one_of("CENTER_NAME", re.sub("^MARS[ _]BARYCENTER$", "MARS", center), bodies.CENTERS),
        validation.one_of("TIME_SYSTEM", _text(metadata, "TIME_SYSTEM"), SYSTEMS),
    )


def _frame(metadata: _Block, center: str, start: Epoch) -> Frame:
    frame = Frame.named(_text(metadata, "REF_FRAME"), center, start)
    if frame.is_of_date and (frozen := metadata.get("REF_FRAME_EPOCH")) and frozen.value:
        return Frame(frame.name, _date(frozen, start.system))
    return frame


def _refuse_key(entry: Entry, kind: str) -> None:
    """A key that is unknown may be a misspelt one that matters."""
    entry.refuse(f"does not belong there in an {kind}", "Correct it, or make it a COMMENT.")


def _from_opm(file: str, entries: list[Entry]) -> Message:
    block: _Block = {}
    manoeuvres: list[_Block] = []
    for entry in entries:
        if entry.key == "MAN_EPOCH_IGNITION":
            manoeuvres.append({entry.key: entry})
        elif entry.key in _MANOEUVRE_KEYS and manoeuvres:
            add(manoeuvres[-1], entry)
        elif entry.key in _OPM_KEYS or entry.key.startswith("USER_DEFINED_"):
            add(block, entry)
        elif entry.key not in ("META_START", "META_STOP"):  # which some programs carry over from the OEM
            _refuse_key(entry, "OPM")
    name, center, system = _identify(block)
    epoch = _date(require(block, "EPOCH"), system)
    frame = _frame(block, center, epoch)
    state = validation.numbers("The state", [[require(block, key).number() for key in STATE_KEYS]])
    segment = Segment([epoch], state if frame.is_inertial else frame.to_icrf([epoch], state), None)

    burns = []
    for manoeuvre in manoeuvres:
        ignition = _date(manoeuvre["MAN_EPOCH_IGNITION"], system)
        # Free flight ends at a later ignition, however long that burn is.
        burns.append(
            (ignition, _size(require(manoeuvre, "MAN_DURATION")) if ignition.count < epoch.count else 0.0)
        )
    notes: list[str] = []
    radiation = _area_to_mass(block, "SOLAR_RAD", notes)
    drag = _area_to_mass(block, "DRAG", notes) if center == "earth" else 0.0
    return Message(file, name, center, frame, epoch, [segment], radiation, drag, tuple(burns), tuple(notes))


def _size(entry: Entry) -> float:
    return validation.not_negative(f"{entry.key} on line {entry.line}", entry.number())


def _area_to_mass(block: _Block, force: str, notes: list[str]) -> float:
    """The coefficient times the area over the mass. By the standard, a zero turns the force off."""
    keys = f"{force}_COEFF", f"{force}_AREA", "MASS"
    given = {key: block[key] for key in keys if key in block and block[key].value}
    if not given.keys() - {"MASS"}:
        return 0.0
    sizes = {key: _size(entry) for key, entry in given.items()}
    if 0 in (sizes.get(keys[0]), sizes.get(keys[1])):
        return 0.0
    if missing := [key for key in keys if not sizes.get(key)]:
        notes.append(f"{next(iter(given))} is not used, since there is no {missing[0]}.")
        return 0.0
    return sizes[keys[0]] * sizes[keys[1]] / sizes["MASS"]


def _split(entries: list[Entry]) -> list[tuple[_Block, list[Entry]]]:
    """The metadata and the rows of each segment of an OEM."""
    segments: list[tuple[_Block, list[Entry]]] = []
    part = "header"
    for entry in entries:
        if entry.key == "META_START":
            part = "metadata"
            segments.append(({entry.key: entry}, []))
        elif part == "metadata" and entry.key in _OEM_KEYS:
            add(segments[-1][0], entry)
        elif (part, entry.key) in (("metadata", "META_STOP"), ("covariance", "COVARIANCE_STOP")):
            part = "states"
        elif part == "states" and entry.key == "COVARIANCE_START":
            part = "covariance"
        elif not entry.key and (part == "states" or part == "covariance" and _DATED.match(str(entry.value))):
            segments[-1][1].append(entry)
        elif part != "covariance" and not (part == "header" and entry.key in (*FREE_TEXT, "CREATION_DATE")):
            _refuse_key(entry, "OEM")
    if not segments:
        raise ModelError("There is no META_START, so no segment. Check that the file is whole.")
    for metadata, rows in segments:
        if not rows:
            metadata["META_START"].refuse("starts a segment with no states", "Check that the file is whole.")
    return segments


def _from_oem(file: str, entries: list[Entry]) -> Message:
    parts = _split(entries)
    identities = [_identify(metadata) for metadata, _ in parts]
    for key, values in zip(
        ("OBJECT_NAME", "CENTER_NAME", "TIME_SYSTEM"), zip(*identities, strict=True), strict=True
    ):
        if len({value.upper() for value in values}) > 1:
            raise ModelError(f"The segments differ in {key}: {', '.join(values)}. Split the file.")
    name, center, system = identities[0]
    segments = [_segment(metadata, rows, system) for metadata, rows in parts]
    start = min((segment.usable[0] for segment in segments if segment.usable), key=lambda epoch: epoch.count)

    notes = _cut_short(parts[-1][0], segments[-1].epochs[-1])

    frames = [_frame(metadata, center, start) for metadata, _ in parts]
    is_mixed = len(set(frames)) > 1
    if is_mixed or not frames[0].is_inertial:
        segments = [
            replace(segment, states=frame.to_icrf(segment.epochs, segment.states))
            for segment, frame in zip(segments, frames, strict=True)
        ]
    frame = Frame("GCRF" if center == "earth" else "ICRF") if is_mixed else frames[0]
    segments.sort(key=lambda segment: [epoch.count for epoch in segment.usable or ()][:1])
    return Message(file, name, center, frame, start, segments, warnings=notes)


def _cut_short(metadata: _Block, last: Epoch) -> tuple[str, ...]:
    with contextlib.suppress(ModelError):  # the strict parser reports a faulty STOP_TIME
        stop = _date(require(metadata, "STOP_TIME"), last.system)
        if stop.since(last) >= 1:
            return (f"The states end at {last}, but STOP_TIME is {stop}. Check that the file is whole.",)
    return ()


def _segment(metadata: _Block, rows: list[Entry], system: str) -> Segment:
    epochs: list[Epoch] = []
    states = np.empty((len(rows), 6))
    for row, state in zip(rows, states, strict=True):
        if not _ROW.fullmatch(str(row.value)):
            row.refuse(
                "is not a state", "Write all its numbers, with decimal points and with spaces between them."
            )
        date, *numbers = str(row.value).split()
        state[:] = numbers[:6]
        if not np.isfinite(state).all():
            row.refuse("is not finite", "Correct the file.")
        epochs.append(_date(row._replace(value=date), system))
        if len(epochs) > 1 and epochs[-1].count < epochs[-2].count:
            row.refuse("is earlier than the state before it", "Put the states in order of time.")
    low, high = epochs[0], epochs[-1]
    if (entry := metadata.get("USEABLE_START_TIME")) and entry.value:
        low = max(low, _date(entry, system), key=lambda epoch: epoch.count)
    if (entry := metadata.get("USEABLE_STOP_TIME")) and entry.value:
        high = min(high, _date(entry, system), key=lambda epoch: epoch.count)
    if high.count < low.count:
        metadata["META_START"].refuse("starts a segment with no usable time", "Check its USEABLE times.")
    return Segment(epochs, states, (low, high))
