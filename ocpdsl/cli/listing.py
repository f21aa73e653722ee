"""`ocpdsl list`."""

from argparse import Namespace

from ocpdsl.cli import terminal
from ocpdsl.cli.outcome import Outcome
from ocpdsl.specs import bundled


def run(arguments: Namespace) -> Outcome:
    specs = bundled()
    if not arguments.json:
        width = max(map(len, specs))
        for name, description in specs.items():
            terminal.say(f"{name:{width}}  {description}")
    return Outcome(document={"specs": specs})
