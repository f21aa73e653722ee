"""The error for a faulty spec, and where in the spec it arose."""

import functools
import sys
from pathlib import Path
from types import FrameType

_PACKAGE = Path(__file__).parent.parent
_BUNDLED = _PACKAGE / "_bundled"


def caller() -> str:
    """The innermost `file:line` on the stack that is not in the library."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        name = frame.f_code.co_filename
        inner = name.startswith((f"{_PACKAGE}/", f"{_PACKAGE}\\")) or name in ("<string>", functools.__file__)
        if not inner or name.startswith(str(_BUNDLED)) or frame.f_back is None:
            return f"{Path(name).name}:{frame.f_lineno}"
        frame = frame.f_back
    return "unknown line"


class ModelError(ValueError):
    """A faulty spec. The message gives the line, the culprit, the rule and the remedy."""

    def __init__(self, message: str, where: str | None = None) -> None:
        super().__init__(message)
        self.where = where or caller()

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return ModelError, (self.args[0], self.where)

    def __str__(self) -> str:
        return f"{self.where}: {self.args[0]}"
