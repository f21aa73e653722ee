"""Find and run specs: Python files that define `problem` or `build(**settings)`."""

from __future__ import annotations

import ast
import codecs
import difflib
import importlib
import inspect
import io
import sys
import tokenize
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ocpdsl import Problem

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_WIDE_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class SpecError(ValueError):
    """A spec that cannot be found or read, or settings that it does not take."""


def load_problem(name_or_path: str | Path, settings: Mapping[str, Any] | None = None) -> Problem:
    """A new problem from a bundled name or a file. `settings` are keywords of the spec's `build`."""
    return Spec(name_or_path).build(settings or {})


def build_problem(name_or_path: str | Path, /, **settings: Any) -> Problem:
    """`load_problem` with keywords. A `functools.partial` of it can be sent to another process."""
    return load_problem(name_or_path, settings)


def bundled() -> dict[str, str]:
    """The name and the one-line description of each bundled spec. No spec is run."""
    return {
        name: (ast.get_docstring(ast.parse(read_source(path))) or "").partition("\n\n")[0].replace("\n", " ")
        for name, path in _bundled_paths().items()
    }


def locate(name_or_path: str | Path) -> Path:
    """The file of a spec. A bundled name wins over a file, which `./name` or `name.py` selects."""
    paths = _bundled_paths()
    if isinstance(name_or_path, str) and name_or_path in paths:
        return paths[name_or_path]
    path = Path(name_or_path).expanduser()
    for candidate in path, Path(f"{path}.py"):
        if candidate.is_file():
            return candidate.absolute()
    if path.is_dir():
        raise SpecError(f"{path} is a folder. Give the Python file that defines the problem.")
    nearby = [*paths, *(str(file) for file in path.parent.glob("*.py"))]
    raise SpecError(
        f"There is no file or bundled spec {str(name_or_path)!r}.{did_you_mean(str(name_or_path), nearby)} "
        "`ocpdsl list` shows the bundled specs."
    )


def read_source(path: Path) -> str:
    """The text of a Python file, whatever its byte-order mark, declared encoding and line ends."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SpecError(f"Cannot read {path}: {error.strerror}.") from None
    encoding = next((name for mark, name in _WIDE_ENCODINGS if data.startswith(mark)), None)
    try:
        encoding = encoding or tokenize.detect_encoding(io.BytesIO(data).readline)[0]
    except SyntaxError:
        encoding = "utf-8-sig"  # Decoding finds the line at fault, which the SyntaxError does not give.
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise SpecError(
            f"{path.name}:{line}: The byte {error.object[error.start]:#04x} is not valid {error.encoding}. "
            "Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise SpecError(f"{path.name} holds zero bytes, so it is not Python text. Save a spec as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence, with a space before it, that offers the closest choice; empty if none is close."""
    folded = {choice.casefold(): choice for choice in choices}
    matches = difflib.get_close_matches(word.casefold(), folded, n=1)
    return f" Did you mean {folded[matches[0]]!r}?" if matches else ""


class Spec:
    """A spec whose top level has been run. Whatever the spec itself raises is passed on."""

    def __init__(self, name_or_path: str | Path) -> None:
        self.path = locate(name_or_path)
        self._module = ModuleType("_ocpdsl_spec")
        self._module.__file__ = str(self.path)
        code = compile(read_source(self.path), str(self.path), "exec", dont_inherit=True)
        with self._imports():
            exec(code, vars(self._module))

        build = getattr(self._module, "build", None)
        self._build = build if callable(build) else None
        if self._build is None and not hasattr(self._module, "problem"):
            raise SpecError(
                f"{self.path.name} defines neither `problem` nor `build`. Assign the ocp.Problem to the name "
                "`problem`, or return it from a function `build(**settings)`."
            )
        arguments = inspect.signature(self._build).parameters.values() if self._build else ()
        self.takes_any_keyword = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
        self.keywords = {
            argument.name: argument
            for argument in arguments
            if argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
        }

    def build(self, settings: Mapping[str, Any]) -> Problem:
        from ocpdsl import Problem

        self.check(settings)
        with self._imports():
            problem = self._build(**settings) if self._build else self._module.problem
        if not isinstance(problem, Problem):
            found = "None" if problem is None else f"of type {type(problem).__name__}"
            if self._build:
                raise SpecError(
                    f"{self.path.name}: The value of `build` is {found}. End it with `return problem`."
                )
            raise SpecError(f"{self.path.name}: `problem` is {found}. It must be an ocp.Problem.")
        return problem

    def check(self, settings: Mapping[str, Any]) -> None:
        """Refuse settings that `build` does not take, lacks or would misread."""
        for key, value in settings.items():
            if key in self.keywords:
                _check_text(self.keywords[key], value)
            elif not self.takes_any_keyword:
                raise self.unknown(key)
        for key, argument in self.keywords.items():
            if argument.default is argument.empty and key not in settings:
                raise SpecError(f"{self.path.name} needs the setting {key!r}, which has no default.")

    def unknown(self, key: str, parameters: Iterable[str] = ()) -> SpecError:
        """The error for a key that is neither a keyword of `build` nor one of `parameters`."""
        names = list(dict.fromkeys([*self.keywords, *parameters]))
        known = f"It takes {', '.join(names)}." if names else "It takes none."
        return SpecError(f"{self.path.name} has no setting {key!r}.{did_you_mean(key, names)} {known}")

    @contextmanager
    def _imports(self) -> Iterator[None]:
        """Let the spec import the modules beside it.

        They are forgotten afterwards, so that they shadow no library and the next spec gets its own.
        """
        folder = self.path.parent
        foreign = str(folder) not in sys.path
        before = set(sys.modules)
        sys.modules[self._module.__name__] = self._module  # Dataclasses look their module up.
        sys.path.insert(0, str(folder))
        importlib.invalidate_caches()
        try:
            yield
        finally:
            sys.path.remove(str(folder))
            sys.modules.pop(self._module.__name__, None)
            added = set(sys.modules) - before if foreign else set()
            helpers = {name for name in added if "." not in name and _lies_in(sys.modules[name], folder)}
            for name in added:
                if name.partition(".")[0] in helpers:
                    del sys.modules[name]


def _lies_in(module: ModuleType, folder: Path) -> bool:
    places = getattr(module, "__path__", None) or [getattr(module, "__file__", None)]
    return any(place is not None and Path(place).parent == folder for place in places)


def _check_text(argument: inspect.Parameter, value: Any) -> None:
    """Text where a flag is expected would silently count as true."""
    if not isinstance(value, str):
        return
    if isinstance(argument.default, bool) and argument.annotation in (bool, "bool", argument.empty):
        raise SpecError(f"The setting {argument.name!r} must be True or False, not {value!r}.")
    if argument.annotation in (float, int, "float", "int", float | None, "float | None"):
        raise SpecError(f"The setting {argument.name!r} must be a number, not {value!r}.")


def _bundled_paths() -> dict[str, Path]:
    folder = Path(importlib.import_module("ocpdsl._bundled").__path__[0])
    return {path.stem: path for path in sorted(folder.glob("*.py")) if not path.stem.startswith("_")}
