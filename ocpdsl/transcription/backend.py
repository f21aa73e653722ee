"""What a backend is given, and what it returns."""

import enum
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ocpdsl.transcription.program import Point

if TYPE_CHECKING:
    from ocpdsl.transcription.monitor import Monitor
    from ocpdsl.transcription.transcription import Transcription


class Status(enum.StrEnum):
    """The first four are a solution's. The others never reach the user."""

    CONVERGED = enum.auto()
    INFEASIBLE = enum.auto()
    STALLED = enum.auto()
    LIMIT = enum.auto()
    UNBOUNDED = enum.auto()
    TOO_COARSE = enum.auto()  # the mesh should be split before going on


@dataclass(frozen=True)
class Outcome:
    status: Status
    message: str
    point: Point
    multipliers: np.ndarray | None = None  # of the point's rows
    pressure: np.ndarray | None = None  # and of the bounds on its decisions


class Backend(Protocol):
    def __call__(self, transcription: "Transcription", monitor: "Monitor") -> Outcome:
        """Solve the program of one mesh, from the transcription's starting plan."""
