"""The compiled problem: plain data and CasADi functions, so it can be sent to another process.

Unless it says otherwise, a function here takes one `point` vector: time, states, controls, variables
and parameters, in that order.
"""

import enum
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeVar

import casadi as ca
import numpy as np

from ocpdsl.compile.flight_statistics import Statistics
from ocpdsl.compile.noise import Noise as Noise
from ocpdsl.compile.noise import Stochastics
from ocpdsl.geometry.shapes import Kind, Shape
from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel
from ocpdsl.kernels.smooth import Smooth

_Built = TypeVar("_Built")

FAULTS = (
    "a negative size",
    "a rotation that is not orthogonal",
    "an axis of length zero",
    "a half angle outside 0 to pi/2",
)


class HoldKind(enum.IntEnum):
    ZERO_ORDER = 0
    FIRST_ORDER = 1
    PULSE = 2
    IMPULSE = 3


@dataclass(frozen=True)
class Layout:
    """Where each group sits in a point."""

    states: int
    controls: int
    variables: int
    parameters: int

    def __reduce__(self) -> tuple[type, tuple[int, ...]]:
        """Without the cached slices, so that equal problems pickle alike."""
        return Layout, (self.states, self.controls, self.variables, self.parameters)

    @cached_property
    def x(self) -> slice:
        return slice(1, 1 + self.states)

    @cached_property
    def u(self) -> slice:
        return slice(self.x.stop, self.x.stop + self.controls)

    @cached_property
    def v(self) -> slice:
        return slice(self.u.stop, self.u.stop + self.variables)

    @cached_property
    def size(self) -> int:
        return self.v.stop + self.parameters

    def group(self, role: str) -> slice:
        return {"state": self.x, "control": self.u, "variable": self.v}.get(
            role, slice(self.v.stop, self.size)
        )

    def points(self, t: Any, x: Any, u: Any, v: Any, p: Any) -> np.ndarray:
        points = np.empty((*np.shape(x)[:-1], self.size))
        points[..., 0], points[..., self.x], points[..., self.u] = t, x, u
        points[..., self.v], points[..., self.v.stop :] = v, p
        return points


@dataclass(frozen=True, eq=False)
class Quantity:
    """A declared state, control, variable or parameter."""

    name: str
    role: str
    part: slice  # within its group
    unit: str | None
    where: str
    # Its start and end, or with `sampled` its values at the first mesh's nodes, phase after phase.
    guess: np.ndarray | None
    sampled: bool
    labels: tuple[str, ...] | None  # the user's names for its components


@dataclass(frozen=True, eq=False)
class Timeline:
    """Every node time is a fixed blend of two anchors, and anchors are what the solver may move."""

    low: np.ndarray
    high: np.ndarray
    guess: np.ndarray
    gaps: tuple[
        tuple[int, float, float, int], ...
    ]  # (anchor, least, most, phase): its distance from the last


@dataclass(frozen=True, eq=False)
class Stage:
    """A phase."""

    name: str
    where: str
    anchors: np.ndarray  # of every node, or of the two ends where the nodes are fractions of the duration
    fractions: np.ndarray | None  # the first mesh, in that second case
    refinable: bool
    holds: np.ndarray  # a HoldKind for each control component
    pulses: np.ndarray  # the pulse's duration, or zero
    final_impulses: np.ndarray
    rate: ca.Function
    rate_lines: tuple[str, ...]  # the spec's line for each state component
    jump: ca.Function | None
    integrands: ca.Function  # of every integral, as stated; zero outside its scope
    smooth_integrands: ca.Function  # the smooth part that each of `Boundary.integrating` integrates
    convex_integrands: tuple[tuple[int, Kind, ca.Function], ...]  # (row, kind, arguments)
    # Where the solver chooses how long pulses last: each interval's length, as an index into the variables.
    # All the phase's pulses then share it, `pulses` is its least value, and the mesh is not refinable.
    lengths: np.ndarray | None = None
    length_guess: float = 0.0

    def pulses_in(self, interval: int, variables: np.ndarray) -> np.ndarray:
        """How long each control's pulse lasts in one interval; zero for other holds."""
        if self.lengths is None or interval >= len(self.lengths):
            return self.pulses
        return np.where(self.holds == HoldKind.PULSE, variables[self.lengths[interval]], 0.0)


@dataclass(frozen=True, eq=False)
class Form:
    """shape(inner(point)) <= 0."""

    inner: ca.Function
    shape: Shape


@dataclass(frozen=True, eq=False)
class Drift:
    horizon: float
    rate: ca.Function  # with the fallback in place of the controls
    unforced: bool  # the fallback is zero, so every drift from a coast lies on one curve


@dataclass(frozen=True, eq=False)
class TiedWindow:
    """A window whose two edges are offsets(parameters) + slopes @ anchors."""

    offsets: ca.Function
    slopes: np.ndarray  # (2, anchors)


@dataclass(frozen=True, eq=False)
class Condition:
    """One scalar comparison or one set, along one phase."""

    name: str
    where: str
    phase: int
    stated: Form  # as the user wrote it, for verification
    parts: tuple[Form, ...]  # an equivalent set of simpler forms, for solvers and chance margins
    reference: ca.Function  # of the parameters: the set's size, or the comparison's constant
    uses: np.ndarray  # which entries of a point it depends on
    affine: bool  # the inner functions of the parts are
    equality: bool = False
    window: tuple[float, float] = (-np.inf, np.inf)
    instant: Literal["start", "end"] | None = None
    tolerance: float | None = None
    probability: float | None = None
    quantile: float = 0.0
    risk: float | None = None  # a budget for whole flights; then `probability` is 1 - risk, with no margin
    statement: int = -1  # which requirement it comes from; those of one share a `probability`
    drift: Drift | None = None
    is_bound: bool = False  # solvers already hold it at the nodes, as a bound on a decision
    side: int = 0  # of such a bound: 1 for the upper, -1 for the lower
    tied: TiedWindow | None = None  # then `window` is wide and finite, and `Compiled.window` gives the edges
    unit: str | None = None  # of its margin
    # In a surrogate, for `off_or_at_least`: the hidden control that makes the choice, and a function of a
    # point that says how far it is from both branches, as a share of the least size.
    switch: tuple[int, ca.Function] | None = None


@dataclass(frozen=True, eq=False)
class Region:
    """A set in a condition, for figures."""

    condition: int
    rule: str
    shape: str
    geometry: dict[str, np.ndarray]
    position: ca.Function  # the expression, less the centre if that moves
    center: np.ndarray
    moving: bool
    labels: tuple[str, ...]
    unit: str | None
    frame: ca.Function | None  # if it moves: [A, c] by columns, where the expression is A @ position + c
    faults: ca.Function | None  # if it changes: for each of `FAULTS`, a value that is then positive


@dataclass(frozen=True, eq=False)
class PointRow:
    """The objective, or one scalar comparison of start values, end values, integrals and constants."""

    name: str
    where: str
    phase: int | None
    instant: tuple[int, int] | None  # (phase, 0 for start or 1 for end) of the latest value in it
    equality: bool
    tolerance: float | None
    affine: bool
    statistical: bool = False  # it holds a mean or a quantile, for which solvers see the nominal total
    unit: str | None = None


@dataclass(frozen=True, eq=False)
class Boundary:
    """Functions of the `ends` vector: (time, states, controls) at the start and the end of each phase,
    then variables, then parameters. Row 0 is the objective, signed to be minimised."""

    rows: tuple[PointRow, ...]
    stated: ca.Function  # of ends and integrals: every row as the user wrote it
    reference: ca.Function  # of the parameters: each row's constant
    # What solvers see: a row may be split, and carries its integrals as running sums.
    sources: np.ndarray  # the row of `rows` that each comes from
    smooth: ca.Function  # of ends: each solver row's smooth part, then the arguments of `terms`
    terms: tuple[tuple[int, Kind, int], ...]  # (solver row, kind, size)
    integrating: np.ndarray  # the solver rows that hold integrals
    lifted: np.ndarray  # the integrals that the last variables stand for
    statistics: Statistics | None = None


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The problem with hidden controls after the user's: slacks for norms, then discrete choices."""

    problem: "Compiled"
    norms: tuple[np.ndarray, ...]  # each slack stands for |matrix @ controls|


@dataclass(frozen=True, eq=False)
class Compiled:
    name: str
    time_unit: str | None
    layout: Layout
    quantities: tuple[Quantity, ...]
    low: np.ndarray  # bounds and user scales (NaN where none) for each entry of a point
    high: np.ndarray
    scales: np.ndarray
    parameters: np.ndarray
    endpoints: ca.Function  # of the parameters: initial then final states, NaN where free
    timeline: Timeline
    stages: tuple[Stage, ...]
    conditions: tuple[Condition, ...]
    regions: tuple[Region, ...]
    boundary: Boundary
    sign: int  # the user's objective is sign times row 0; 0 if there is none
    cost_unit: str | None
    stochastics: Stochastics | None
    origin: np.ndarray  # a point plus this is in the user's coordinates; its first entry is the epoch
    pinned: tuple[int, ...] = ()  # controls that keep the values of the plan that a solve starts from
    surrogate: Surrogate | None = None
    _derived: dict[Hashable, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_derived": {}}

    def having(self, role: str) -> list[Quantity]:
        return [quantity for quantity in self.quantities if quantity.role == role]

    def label(self, role: str, component: int) -> str:
        """The user's name for one component of a group."""
        quantity = next(one for one in self.having(role) if component < one.part.stop)
        index, whole = component - quantity.part.start, quantity.part.stop - quantity.part.start == 1
        if quantity.labels is not None:
            # Position and velocity often share their labels.
            return quantity.labels[index] if whole else f"{quantity.name}[{quantity.labels[index]}]"
        return quantity.name if whole else f"{quantity.name}[{index}]"

    def time_text(self, time: float) -> str:
        """A time as the user counts it, with six digits of the time since the epoch."""
        epoch, span = self.origin[0], self.timeline.guess[-1] - self.timeline.guess[0]
        return f"{epoch + time:.{6 + int(np.log10(1 + abs(epoch) / span))}g}"

    def window(
        self, condition: Condition, anchors: np.ndarray, parameters: np.ndarray
    ) -> tuple[float, float]:
        """When a condition applies in a plan with these anchors."""
        if condition.tied is None:
            return condition.window
        offsets = self.kernel(condition.tied.offsets)(parameters[None])[0]
        first, last = offsets + condition.tied.slopes @ anchors
        return float(first), float(last)

    def derived(self, key: Hashable, build: Callable[[], _Built]) -> _Built:
        """Build something from this problem once, however many solves use it."""
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]

    def latest(self, kind: str, key: Hashable, build: Callable[[], _Built]) -> _Built:
        """As `derived`, for what changes with the parameters: only the last of each kind is kept."""
        known = self._derived.get(kind)
        if known is None or known[0] != key:
            known = self._derived[kind] = key, build()
        return known[1]

    def built(self, kind: str) -> list[Any]:
        """Everything derived so far whose key starts with this."""
        return [one for key, one in self._derived.items() if isinstance(key, tuple) and key[0] == kind]

    def kernel(self, function: ca.Function) -> Kernel:
        return self.derived(("kernel", id(function)), lambda: Kernel(function))

    def smooth(self, function: ca.Function) -> Smooth:
        """A function of a point, with derivatives by everything but the parameters."""

        def build() -> Smooth:
            point = ca.SX.sym("point", self.layout.size)
            return Smooth(function.name(), point, graph.guarded(point, function(point)), self.layout.v.stop)

        return self.derived(("smooth", id(function)), build)

    def boundary_values(self, parameters: np.ndarray) -> np.ndarray:
        """The initial and the final states, as two rows."""
        return self.kernel(self.endpoints)(parameters[None]).reshape(2, -1)
