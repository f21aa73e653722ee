"""`ocpdsl new`."""

import ast
import shlex
from argparse import Namespace
from pathlib import Path

from ocpdsl.cli import terminal
from ocpdsl.cli.faults import explained
from ocpdsl.cli.outcome import InputError, Outcome
from ocpdsl.specs import locate, read_source


def run(arguments: Namespace) -> Outcome:
    source = locate(arguments.spec)
    name = arguments.name
    target = Path(name if name.endswith(".py") else f"{name}.py").expanduser()
    if target.name == ".py":
        raise InputError(f"{name!r} names no file. Give a name such as my_problem.")

    copies = {target: source}
    with explained(source):
        helpers = _helpers(source)
    for helper in helpers:
        place = target.parent / helper.relative_to(source.parent)
        if place == target:
            raise InputError(f"The spec imports a module named {target.stem}. Choose another name.")
        if not (place.is_file() and place.read_bytes() == helper.read_bytes()):
            copies[place] = helper
    for place in copies:
        if place.exists() or place.is_symlink():
            raise InputError(f"{place} exists, and is never overwritten. Choose another name or folder.")

    for place, original in copies.items():
        place.parent.mkdir(parents=True, exist_ok=True)
        with place.open("xb") as file:
            file.write(original.read_bytes())
        terminal.say(f"Wrote {place}")
    terminal.say(f"Edit it, then run: ocpdsl solve {shlex.quote(str(target))}")
    return Outcome()


def _helpers(spec: Path) -> list[Path]:
    """The modules beside a spec that it imports, directly or not. The copy would not run without them."""
    found = [spec]
    for file in found:
        for node in ast.walk(ast.parse(read_source(file), str(file))):
            if isinstance(node, ast.Import):
                modules = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                modules = [node.module]
            else:
                continue
            for module in modules:
                place = spec.parent / module.partition(".")[0]
                package = sorted(place.rglob("*.py")) if (place / "__init__.py").is_file() else []
                found += [
                    path
                    for path in [place.with_suffix(".py"), *package]
                    if path.is_file() and path not in found
                ]
    return found[1:]
