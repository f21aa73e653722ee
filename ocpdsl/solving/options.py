"""The checked options of a solve."""

import difflib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.model import limits, values
from ocpdsl.model.errors import ModelError
from ocpdsl.model.prox_linear import ProxLinear
from ocpdsl.safety.treatments import TREATMENTS, Treatment
from ocpdsl.scp import loop, published
from ocpdsl.transcription.backend import Backend

METHODS = ("scp", "nlp")
PATHS = tuple(TREATMENTS)


@dataclass(frozen=True)
class Options:
    method: str
    path: str
    starts: int
    seed: int
    time_limit: float | None
    max_iterations: int
    epsilon: float | None
    algorithm: ProxLinear | None
    spent: float = 0.0  # seconds of the time limit that went on setting up

    @property
    def treatment(self) -> Treatment:
        return TREATMENTS[self.path]

    @property
    def is_published(self) -> bool:
        """Whether the paper's iteration runs, which takes no help from starts, homotopies or mesh splits."""
        return self.algorithm is not None

    @property
    def chooses_epsilon(self) -> bool:
        """Whether the bound on the integral of violation shrinks until the plan verifies."""
        return self.treatment.by_integral and self.epsilon is None

    @property
    def backend(self) -> Backend:
        if self.algorithm is not None:
            return partial(published.solve, self.algorithm)
        if self.method == "scp":
            return loop.solve
        from ocpdsl.nlp import rounds

        return rounds.solve

    def settings(self) -> dict[str, Any]:
        weights = {"algorithm": "prox-linear", **asdict(self.algorithm)} if self.algorithm else {}
        return {name: value for name, value in asdict(self).items() if name != "spent"} | weights


def checked(
    method: str = "scp",
    path: str = "adaptive",
    starts: int = 1,
    seed: int = 0,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    epsilon: float | None = None,
    algorithm: str | ProxLinear | None = None,
) -> Options:
    for name, value, choices in ("method", method, METHODS), ("path", path, PATHS):
        if value not in choices:
            raise ModelError(f"`{name}` must be one of {', '.join(map(repr, choices))}, but is {value!r}.")
    algorithm = ProxLinear() if algorithm == "prox-linear" else algorithm
    if algorithm is not None and not (isinstance(algorithm, ProxLinear) and method == "scp"):
        raise ModelError(
            "`algorithm` may be 'prox-linear' or ProxLinear(...) with method 'scp', "
            f"not {algorithm!r} with {method!r}."
        )
    if epsilon is not None and path != "isoperimetric":
        raise ModelError("`epsilon` relaxes the integral of violation, so it needs path='isoperimetric'.")
    limits.refuse_above(values.count(starts, "`starts`"), limits.STARTS, "starts")
    # The paper's public examples stop at 300 iterations for one epsilon; IPOPT's are many and cheap.
    usual = 300 if algorithm and epsilon else 1000 if method == "scp" else 10_000
    return Options(
        method,
        path,
        int(starts),
        checked_seed(seed),
        None if time_limit is None else values.positive(time_limit, "`time_limit`"),
        usual if max_iterations is None else values.count(max_iterations, "`max_iterations`"),
        None if epsilon is None else values.positive(epsilon, "`epsilon`"),
        algorithm,
    )


def checked_seed(seed: Any) -> int:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ModelError(f"`seed` must be a whole number of at least 0, but is {seed!r}.")
    return int(seed)


def parameter_values(compiled: Compiled, given: Mapping[str, Any]) -> np.ndarray:
    known, parameters = (
        {one.name: one.part for one in compiled.having("parameter")},
        compiled.parameters.copy(),
    )
    for name, value in given.items():
        if name not in known:
            close = "".join(
                f" Did you mean '{one}'?" for one in difflib.get_close_matches(str(name), known, 1)
            )
            raise ModelError(
                f"there is no parameter {name!r}; the problem has {list(known) or 'none'}.{close}"
            )
        parameters[known[name]] = values.vector(value, len(parameters[known[name]]), f"parameter '{name}'")
    return parameters
