"""Explain an exception that a spec caused: its line, its cause and a remedy."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ocpdsl import ModelError
from ocpdsl.cli.outcome import InputError
from ocpdsl.specs import SpecError, did_you_mean, read_source

_PACKAGE = Path(__file__).parent.parent
_USUAL_IMPORTS = {
    "ocp": "import ocpdsl as ocp",
    "ca": "import casadi as ca",
    "np": "import numpy as np",
    "math": "import math",
    "astro": "from ocpdsl import astro",
}
_NO_TRUTH_VALUE = (
    "A symbolic comparison is neither true nor false, so Python cannot use it in a chained comparison "
    "(`0 <= x <= 1`), `and`, `or`, `not`, `if`, `min` or `max`. Write one `require` for each side, or use "
    "`bounds=(0, 1)`. To choose between values, use `ca.if_else`, `ca.fmin` or `ca.fmax`."
)
_NOT_A_NUMBER = (
    "A symbol was used where a plain number is needed. Use CasADi's functions on symbols (`ca.sin`, not "
    "`math.sin`), and `ca.vertcat` to make a vector of them."
)


@contextmanager
def explained(spec: Path) -> Iterator[None]:
    """Turn what the spec's code raises into an InputError. A fault of the library keeps its traceback."""
    try:
        yield
    except (InputError, SpecError, BrokenPipeError):
        raise
    except (Exception, SystemExit) as error:
        message = _explain(error, spec)
        if message is None:
            raise
        raise InputError(message) from error


def _explain(error: BaseException, spec: Path) -> str | None:
    place = _place(error, spec)
    if isinstance(error, ModelError):
        name, _, line = error.where.rpartition(":")
        file = place[0] if place and place[0].name == name else spec.parent / name
        if line.isdecimal() and (file == spec or file.suffix == ".py") and file.is_file():
            return f"{error}{_quote(file, int(line))}"
        return error.args[0]  # A bad option has no line in the spec, only one in the command's own script.
    if place is None:
        return None
    return f"{place[0].name}:{place[1]}: {_cause(error)}{_quote(*place)}"


def _place(error: BaseException, spec: Path) -> tuple[Path, int] | None:
    """The innermost line of the spec, or of a helper module beside it."""

    def own(file: Path) -> bool:
        installed = "site-packages" in file.parts or file.is_relative_to(_PACKAGE)
        return file == spec or (file.is_relative_to(spec.parent) and not installed)

    places = [
        (Path(frame.f_code.co_filename), line) for frame, line in traceback.walk_tb(error.__traceback__)
    ]
    # The frames above the spec's are the command's, even if its script lies in the same folder.
    first = next((index for index, (file, _) in enumerate(places) if file == spec), len(places))
    places = places[first:]
    if isinstance(error, SyntaxError) and error.filename:
        places.append((Path(error.filename), error.lineno or 1))
    return next((place for place in reversed(places) if own(place[0])), None)


def _quote(file: Path, line: int) -> str:
    try:
        return f"\n    {read_source(file).split(chr(10))[line - 1].strip()}"
    except (SpecError, IndexError):
        return ""


def _cause(error: BaseException) -> str:
    text = str(error)
    if isinstance(error, SyntaxError):
        return f"This is not valid Python: {error.msg.rstrip('.')}. Correct this line or the one before it."
    if isinstance(error, SystemExit):
        return 'The spec ends the program. Move this under `if __name__ == "__main__":`.'
    if "truth value of a" in text and "MX" in text:
        return _NO_TRUTH_VALUE
    if re.search(r"dimension mismatch|(incompatible|inconsistent) dimensions", text, re.IGNORECASE):
        shapes = re.findall(r"\b\d+x\d+", text)[:2]
        sizes = f" ({' and '.join(shapes)})" if shapes else ""
        return (
            f"The sizes in this expression do not match{sizes}. Vectors are columns: "
            "`*` works entry by entry, `@` is the matrix product, and `ca.dot` the inner product."
        )
    if "MX" in text and re.search(r"to_double|real number|Implicit conversion", text):
        return _NOT_A_NUMBER
    if re.search(r"You have: .*\[MX|multiply sequence .*MX", text):
        return "A Python list of symbols is not a vector. Join them with `ca.vertcat(a, b)`."
    return f"{type(error).__name__}: {_without_casadi_trace(text).rstrip('.')}.{_remedy(error)}"


def _remedy(error: BaseException) -> str:
    if isinstance(error, NameError) and error.name:
        if error.name in _USUAL_IMPORTS:
            return f" Add `{_USUAL_IMPORTS[error.name]}` at the top."
        *_, (frame, _line) = traceback.walk_tb(error.__traceback__)
        return did_you_mean(error.name, [*frame.f_locals, *frame.f_globals]) or " Define it before this line."
    if isinstance(error, AttributeError) and error.name:
        public = [name for name in dir(error.obj) if not name.startswith("_")]
        if suggestion := did_you_mean(error.name, public):
            return suggestion
    if isinstance(error, ModuleNotFoundError):
        return " Install it, or put the module beside the spec."
    return " Correct this line; --traceback shows the calls that led to it."


def _without_casadi_trace(text: str) -> str:
    """CasADi gives its C++ call stack first, and the reason last."""
    pieces = re.split(r"\S+\.[ch]pp:\d+:", text)
    return re.sub(r'Assertion ".*?" failed:', "", pieces[-1]).strip() if len(pieces) > 1 else text
