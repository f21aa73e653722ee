"""Read --set, and tell the keywords of a spec's `build` from its parameters."""

from __future__ import annotations

import ast
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from ocpdsl.cli.outcome import InputError
from ocpdsl.specs import Spec

if TYPE_CHECKING:
    from ocpdsl import Problem

_WORDS = {"true": True, "false": False, "none": None, "inf": math.inf, "-inf": -math.inf, "nan": math.nan}


def read_settings(assignments: Iterable[str]) -> dict[str, Any]:
    return {key: _value(text) for key, text in _pairs(assignments).items()}


def read_grid(assignments: Iterable[str]) -> dict[str, list[Any]]:
    grid = {}
    for key, text in _pairs(assignments).items():
        pieces = _split(text)
        if not all(piece.strip() for piece in pieces):
            raise InputError(f"--set {key}={text} has an empty value. Write it as {key}=1,2,3.")
        grid[key] = [_value(piece) for piece in pieces]
    return grid


def build(spec: Spec, settings: Mapping[str, Any]) -> tuple[Problem, dict[str, Any]]:
    """The problem, and those settings that are its parameters. A keyword of `build` wins over a parameter."""
    keywords = {
        key: value for key, value in settings.items() if key in spec.keywords or spec.takes_any_keyword
    }
    problem = spec.build(keywords)
    # `**settings` accepts any key, and may well ignore one that is meant for a parameter.
    parameters = {
        key: value
        for key, value in settings.items()
        if key in problem.parameters and key not in spec.keywords
    }
    for key in settings:
        if key not in keywords and key not in parameters:
            raise spec.unknown(key, problem.parameters)
    for key, value in parameters.items():
        if isinstance(value, str):
            raise InputError(f"The parameter {key!r} takes a number or a list such as [1,2], not {value!r}.")
    return problem, parameters


def _pairs(assignments: Iterable[str]) -> dict[str, str]:
    pairs = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not key or not equals:
            raise InputError(f"--set takes KEY=VALUE, not {assignment!r}.")
        pairs[key] = text
    return pairs


def _value(text: str) -> Any:
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return text


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets and quotes."""
    pieces, depth, quote = [""], 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"" and (depth or not pieces[-1].strip()):
            quote = character
        elif character in "([{)]}":
            depth += 1 if character in "([{" else -1
        elif character == "," and depth == 0:
            pieces.append("")
            continue
        pieces[-1] += character
    return pieces
