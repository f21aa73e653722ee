"""How a command ends."""

from dataclasses import dataclass, field
from typing import Any

VERIFIED, NOT_SOLVED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


class InputError(ValueError):
    """Something that the user must correct. The message says what and how."""


@dataclass(frozen=True)
class Outcome:
    status: int = VERIFIED
    document: dict[str, Any] = field(default_factory=dict)  # what --json prints


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error)
