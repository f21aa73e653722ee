"""Results as plain data: everything that is printed, plotted, saved or sent between processes.

Arrays have time along the first axis. A field holds only numbers, text, arrays, None, and tuples,
dicts and records of those.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Plan:
    """The decisions, phase by phase, with all states or all controls side by side in a row."""

    times: tuple[np.ndarray, ...]  # the N + 1 nodes of each phase
    states: tuple[np.ndarray, ...]  # at each node before its impulse, then one more row after a final impulse
    controls: tuple[np.ndarray, ...]  # N + 1 rows; only a first-order hold or final impulse uses the last
    variables: np.ndarray
    parameters: np.ndarray
    gains: tuple[np.ndarray, ...] | None = None  # (intervals, controls, states), for the measured error


@dataclass(frozen=True)
class Series:
    """One declared quantity. Rows have one column for each of its components."""

    name: str
    role: str  # "state", "control", "variable" or "parameter"
    unit: str | None
    times: np.ndarray  # the time of each row of `values`; empty for a constant, which has one row
    values: np.ndarray
    low: np.ndarray  # bounds, infinite where there is none
    high: np.ndarray
    flown: np.ndarray | None = None  # at `Result.flown_times`; an impulse reads zero there
    sigma: np.ndarray | None = None  # the standard deviation at `Result.flown_times`
    labels: tuple[str, ...] | None = None  # the user's names for its components


@dataclass(frozen=True)
class Limit:
    """What a condition allows one component of a state or control, or the norm of all of them."""

    name: str  # of the condition
    series: str
    component: int | None  # None for the norm
    upper: bool
    times: np.ndarray  # one for a condition at an instant
    values: np.ndarray


@dataclass(frozen=True)
class Margin:
    """The margin of the conditions that share a name, sampled along a phase. `Check` has the worst case."""

    name: str
    phase: str | None
    unit: str | None
    times: np.ndarray  # for passive safety, when control is lost
    values: np.ndarray  # after any chance margin; NaN where the conditions do not bind


@dataclass(frozen=True)
class Burn:
    """One interval of a control that is a pulse, an impulse or a zero-order hold."""

    control: str
    phase: str
    hold: str  # "pulse", "impulse" or "zero-order"
    time: float
    duration: float  # 0 for an impulse
    value: np.ndarray
    total: np.ndarray  # the integral over time
    cost: float  # the objective's integral over the burn, in the objective's unit


@dataclass(frozen=True)
class Check:
    """The worst case of the conditions that share a name and a phase."""

    name: str
    phase: str | None  # None for a condition that spans phases
    margin: float  # in the condition's own units, after any chance margin; negative when violated
    tolerance: float
    ok: bool  # shown to hold within the tolerance at every instant
    time: float | None  # for passive safety, when control is lost
    drift_time: float | None = None  # for passive safety, when the drift is closest
    probability: float | None = None
    equality: bool = False  # the margin of an equality is minus its residual
    risk: float | None = None  # a budget for whole flights; the margin is then that of the nominal path
    unit: str | None = None  # of the margin
    nominal_holds: bool = False  # it fails only by its chance margin
    burn_cut_short: bool = False  # the worst drift starts within a burn

    @property
    def violation(self) -> float:
        return 0.0 if self.margin >= 0 else -self.margin


@dataclass(frozen=True)
class Risk:
    """The share of closed-loop flights of the nonlinear model that violate the conditions of one name."""

    name: str
    budget: float
    share: float
    low: float  # a 99% confidence interval
    high: float
    samples: int
    phase: str | None  # where most of it arises
    time: float | None
    whole_flight: bool  # False for a `probability`: the share at the worst single instant
    ok: bool


@dataclass(frozen=True)
class Filter:
    """The Kalman filter, on deviations from the plan.

    At the start of interval k, estimate += gains[k] @ (measured - planned - sensitivities[k] @ estimate).
    After the correction c, estimate = transitions[k] @ estimate + inputs[k] @ c.
    """

    times: np.ndarray  # the start of each interval of the whole flight
    measurements: tuple[str, ...]
    gains: np.ndarray  # (intervals, states, measurements)
    sensitivities: np.ndarray  # (intervals, measurements, states)
    transitions: np.ndarray  # (intervals, states, states)
    inputs: np.ndarray  # (intervals, states, controls)
    covariances: np.ndarray  # (intervals, states, states): the error of knowledge, after the measurement


@dataclass(frozen=True)
class Verification:
    """What an independent flight of the plan showed. It is true when every check holds."""

    ok: bool
    checks: tuple[Check, ...]  # worst first
    cost: float
    miss: float  # the largest gap between a flown state and its planned node, relative to the state's scale
    restarted: bool  # the dynamics are unstable, so the flight restarted at every node
    message: str
    risks: tuple[Risk, ...] = ()
    cost_interval: tuple[float, float] | None = None  # 99%, where `cost` is a mean or a quantile

    def __bool__(self) -> bool:
        return self.ok


@dataclass(frozen=True)
class Zone:
    """A set that an expression must stay inside or outside during one phase, for figures.

    Points are in the set's own frame where that moves, turns or grows (`moving`); otherwise they are
    the expression's own values, and `center` says where the set is.
    """

    name: str
    phase: str
    rule: str  # "inside", "outside" or "passive"
    shape: str  # "box", "ball", "ellipsoid", "polytope" or "cone"
    # box: half_edge. ball: radius. ellipsoid: matrix, for |matrix (y - center)| <= 1.
    # polytope: H and h, for H (y - center) <= h. cone: axis and half_angle.
    geometry: dict[str, np.ndarray]
    center: np.ndarray
    moving: bool
    labels: tuple[str, ...]  # of the expression's components
    unit: str | None
    times: np.ndarray
    path: np.ndarray  # (times, dimension)
    nodes: np.ndarray  # (nodes, dimension)
    # Passive safety only: drifts from the nodes and from inside burns.
    drift_times: np.ndarray | None = None  # (drifts, points), from the failure to the horizon
    drifts: np.ndarray | None = None  # (drifts, points, dimension)
    drift_distances: np.ndarray | None = None  # (drifts, points), the signed distance to the set
    drift_margins: np.ndarray | None = None  # and what a chance margin leaves of it
    drift_shares: np.ndarray | None = None  # (drifts,), of an impulse that the failure cuts short; else NaN
    # Under uncertainty, the covariance of each point, and the standard deviations that the condition asks.
    covariances: np.ndarray | None = None  # (times, dimension, dimension)
    drift_covariances: np.ndarray | None = None  # (drifts, points, dimension, dimension)
    quantile: float = 0.0
    # For a moving set, [A c] at each point, where the expression is A @ point + c.
    frames: np.ndarray | None = None  # (times, dimension, dimension + 1)
    drift_frames: np.ndarray | None = None  # (drifts, points, dimension, dimension + 1)


@dataclass(frozen=True)
class Iteration:
    """One step of a solver."""

    cost: float
    violation: float  # the largest constraint residual, relative to its scale
    step: float  # the largest change of a decision, relative to its scale
    intervals: int
    cuts: int
    seconds: float  # since the solve began


@dataclass(frozen=True)
class Start:
    """One start of a multi-start solve. Start 0 is the spec's own guess."""

    index: int
    status: str
    ok: bool
    cost: float
    iterations: int


@dataclass(frozen=True)
class Conflict:
    """A constraint that could not be met, and the active ones that pull against it."""

    name: str
    phase: str | None
    time: float | None
    violation: float
    against: tuple[str, ...]


@dataclass(frozen=True)
class Rate:
    """How many samples violated a condition, with a 95% Clopper-Pearson interval for the share."""

    count: int
    share: float
    low: float
    high: float


@dataclass(frozen=True)
class Histogram:
    edges: np.ndarray
    counts: np.ndarray


@dataclass(frozen=True)
class Drifts:
    times: np.ndarray  # (drifts, points)
    points: np.ndarray  # (drifts, points, dimension)
    distances: np.ndarray  # (drifts, points), the signed distance to the set


@dataclass(frozen=True)
class MonteCarlo:
    """Closed-loop flights of the nonlinear model. A sample violates a condition if it does at any instant."""

    samples: int
    seed: int
    cost: dict[str, float]  # "mean", "min", "max", "std" and, but for files of format 1, "p99"
    rates: dict[str, Rate]  # by condition name, over the whole flight whatever its `during`
    inside_window: dict[str, Rate]  # only for conditions with `during`
    outside_window: dict[str, Rate]
    cost_histogram: Histogram
    burn_histograms: tuple[Histogram, ...]  # of the size of `total`, for each of `Result.burns`
    # A few samples, for figures: for each of `Result.zones`, (samples, times, dimension) at its times.
    zone_paths: tuple[np.ndarray, ...]
    warnings: tuple[str, ...]  # such as a spread that the covariance does not describe
    seconds: float
    # And for each zone of passive safety, those samples' drifts from its nodes; None for other zones.
    zone_drifts: tuple[Drifts | None, ...] = ()

    @property
    def violations(self) -> dict[str, float]:
        return {name: rate.share for name, rate in self.rates.items()}

    def __repr__(self) -> str:
        cost = "mean {mean:.5g}, from {min:.5g} to {max:.5g}".format_map(self.cost)
        rates = (
            f"{name!r} violated by {rate.share:.2%} (95% interval {rate.low:.2%} to {rate.high:.2%})"
            for name, rate in self.rates.items()
        )
        head = f"Monte Carlo of {self.samples} samples with seed {self.seed}: cost {cost}"
        return "\n".join([head, *rates, *map(repr, self.warnings)])


@dataclass(frozen=True)
class Result:
    """Everything that a solve found."""

    name: str
    status: str  # "converged", "infeasible", "stalled" or "limit"
    message: str
    cost: float
    cost_name: str
    cost_unit: str | None
    time_unit: str | None
    times: np.ndarray  # the nodes; a phase boundary stands twice where a first-order hold has two values
    phases: dict[str, tuple[float, float]]  # start and end
    series: dict[str, Series]
    flown_times: np.ndarray  # dense, and repeated wherever something jumps; empty if the plan cannot be flown
    burns: tuple[Burn, ...]
    zones: tuple[Zone, ...]
    plan: Plan
    covariances: np.ndarray | None  # of all states, at `times`
    verification: Verification
    history: tuple[Iteration, ...]
    mesh_error: float | None  # the estimated relative error of the cost; None where the user fixed the mesh
    setup_seconds: float
    solve_seconds: float
    verify_seconds: float
    settings: dict[str, Any]  # method, path and the other options of the solve
    versions: dict[str, str]
    conflicts: tuple[Conflict, ...] = ()
    starts: tuple[Start, ...] = ()  # best first
    monte_carlo: MonteCarlo | None = None
    filter: Filter | None = None
    margins: tuple[Margin, ...] = ()
    limits: tuple[Limit, ...] = ()
    optima: tuple[float, ...] = ()  # the costs of the local optima found on the first mesh, best first

    @property
    def ok(self) -> bool:
        return self.status == "converged" and self.verification.ok
