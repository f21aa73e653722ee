"""The `ocpdsl` command."""

from ocpdsl.cli.entry import main

__all__ = ["main"]
