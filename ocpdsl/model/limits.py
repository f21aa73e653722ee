"""Sizes beyond which a request is refused at once. All are far above real use."""

from ocpdsl.model.errors import ModelError

SIZE = 1_000  # components of all states together, and likewise of controls and variables
PARAMETER_SIZE = 100_000
PHASES = 1_000
INTERVALS = 100_000  # of all phases together
FACES = 1_000
AVOID_DIMENSION = 8  # the projection onto a polytope tries 2^dimension sets of faces
SAMPLES = 10_000_000
STARTS = 10_000
CASES = 1_000_000


def refuse_above(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ModelError(f"{count:,} {what} is beyond the limit of {limit:,}. Use fewer.")
