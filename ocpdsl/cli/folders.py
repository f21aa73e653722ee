"""The folder that a command writes to."""

import re
import tempfile
from argparse import Namespace
from pathlib import Path

from ocpdsl.cli.outcome import InputError

_FIGURE = re.compile(
    r"(paths|drifts|drift-distance|margins|states|controls|dispersion|histograms|convergence)(-\d+)?"
)


def prepare(arguments: Namespace, name: str) -> Path | None:
    """Create the folder and prove that it takes a file, before the time for a solve is spent."""
    if arguments.out is None and getattr(arguments, "no_report", False):
        return None
    folder = (arguments.out or Path("results") / name).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "It is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"Cannot write to the folder {folder}: {reason}. Choose another with --out."
        ) from None
    return folder


def remove_report(folder: Path) -> None:
    """An earlier run's report and figures would pass for those of the new solution.

    Only files that bear both one of our names and our mark are removed.
    """
    figures = [path for path in folder.glob("*.png") if _FIGURE.fullmatch(path.stem)]
    for path in *figures, folder / "report.html":
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(200)
            if b"Software\0ocpdsl" in head or b'name="generator" content="ocpdsl"' in head:
                path.unlink()
