"""Say why a solve failed, in the user's terms."""

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.dispersion import feedback
from ocpdsl.dispersion.covariance import Covariance
from ocpdsl.kernels.triplets import Triplets
from ocpdsl.model.errors import ModelError
from ocpdsl.records import Check, Conflict, Plan, Verification
from ocpdsl.scaling import scales
from ocpdsl.scp.subproblem import Subproblem
from ocpdsl.shooting.mesh import Mesh
from ocpdsl.shooting.shot import Shot
from ocpdsl.shooting.tape import Accuracy, IntegrationFailure
from ocpdsl.solving import guesses, structure
from ocpdsl.transcription.backend import Outcome
from ocpdsl.transcription.program import Rank
from ocpdsl.transcription.transcription import Transcription, Unevaluable

_NAMED = 4  # opponents of a conflict


def check_feedback(compiled: Compiled, plan: Plan, expectation: np.ndarray) -> None:
    """Refuse feedback that cannot steer its target, neither at the guess nor near it."""
    if compiled.stochastics is None or compiled.stochastics.target is None:
        return
    mesh, sizes, helpless = Mesh(compiled, plan), scales.measure(compiled, plan, expectation), []
    for size in (0.0, 0.2):
        decisions = mesh.pack(guesses.scattered(compiled, plan, expectation, [0], size))
        try:
            covariance = Covariance(Shot(mesh, decisions, sizes, Accuracy(1e-5)), compiled.stochastics)
        except IntegrationFailure:
            return  # the solve will report that
        helpless = [
            one.time
            for one in covariance.transitions
            if not feedback.can_steer(one, expectation.max(0)[compiled.layout.u])
        ]
        if not helpless:
            return
    raise ModelError(
        f"the feedback cannot steer its target in the interval from time {np.real(helpless[0]):g}: "
        "the controls must move each component of the target independently by the next node. "
        "Choose a smaller target, or LQR.",
        compiled.stochastics.where,
    )


def breakdown(transcription: Transcription, failure: IntegrationFailure | Unevaluable) -> str:
    """The expression that could not be evaluated or integrated, and when."""
    compiled, layout = transcription.compiled, transcription.compiled.layout
    remedy = "Give a guess, or bounds, that keep it where it is defined."
    if isinstance(failure, Unevaluable):
        time = "" if np.isnan(failure.time) else f" at time {compiled.time_text(failure.time)}"
        return f"'{failure.name}' is NaN or infinite{time}. {remedy}"
    frame = failure.stepper.frame
    point = ca.Function("point", [frame.row], [frame.point])(failure.row).full().ravel()
    stage = compiled.stages[failure.phase]
    rates = failure.stepper.rate.values(failure.row[None])[0]
    sizes = transcription.scales.points[failure.phase, layout.x]
    urgency = np.nan_to_num(np.abs(rates[: layout.states]) / sizes, nan=np.inf)
    worst = int(urgency.argmax())
    state = ", ".join(
        f"{compiled.label('state', n)} = {point[1 + n] + compiled.origin[1 + n]:.4g}"
        for n in range(min(layout.states, 8))
    )
    relation = "on a drift from" if failure.stepper.is_drift else "in"
    place = f"{relation} phase '{stage.name}' at time {compiled.time_text(point[0])} ({state})"
    if not np.isfinite(rates[layout.states :]).all() and np.isfinite(urgency).all():
        return f"An integrand is NaN or infinite {place}. {remedy}"
    # The last good step ends just short of trouble, so look a little further along.
    ahead = failure.row.copy()
    ahead[: len(rates)] += 1e-6 * np.nan_to_num(rates)
    ahead[-1] += 1e-6
    broken = np.flatnonzero(~np.isfinite(rates + failure.stepper.rate.values(ahead[None])[0]))
    if len(broken) and broken[0] >= layout.states:
        return f"An integrand becomes NaN or infinite {place}. {remedy}"
    worst = int(broken[0]) if len(broken) else worst
    rate = f"The rate of '{compiled.label('state', worst)}' ({stage.rate_lines[worst]})"
    if failure.stiff:
        return (
            f"{rate} is too stiff, or switches too often, to integrate {place}. "
            "Smooth any sign or step, as with tanh, or use more intervals."
        )
    return f"{rate} {'is NaN or infinite' if len(broken) else 'blows up'} {place}. {remedy}"


def amount(value: float, unit: str | None) -> str:
    return f"{value:.3g} {unit or ''}".rstrip()


def failed_checks(verification: Verification) -> list[Check]:
    """The largest violation first: by amount among those of one unit, and else in tolerances."""
    failed = [check for check in verification.checks if not check.ok]
    failed = [check for check in failed if check.name != "dynamics"] or failed
    by_amount = sorted(failed, key=lambda check: -check.violation)
    queues = {check.unit: iter([one for one in by_amount if one.unit == check.unit]) for check in failed}
    return [next(queues[check.unit]) for check in failed]


def conflicts(
    transcription: Transcription, outcome: Outcome, verification: Verification
) -> tuple[Conflict, ...]:
    """Each failed check, with the other constraints whose multipliers are largest."""
    failed = failed_checks(verification)
    forces = _forces(transcription, outcome)
    strongest = [
        name
        for name in sorted(forces, key=forces.__getitem__, reverse=True)
        if forces[name] > 1e-3 * max(forces.values())
    ]
    return tuple(
        Conflict(
            check.name,
            check.phase,
            check.time,
            check.violation,
            tuple(name for name in strongest if name != check.name)[:_NAMED],
        )
        for check in failed
    )


def _forces(transcription: Transcription, outcome: Outcome) -> dict[str, float]:
    if outcome.multipliers is None or outcome.pressure is None:
        return {}
    compiled, mesh, program = transcription.compiled, transcription.mesh, outcome.point.program
    forces: dict[str, float] = {}

    def add(name: str, multipliers: np.ndarray) -> None:
        forces[name] = forces.get(name, 0.0) + float(np.abs(multipliers).sum())

    for group in program.groups[1:]:
        if program.ranks[group.rows[0]] != Rank.DYNAMICS:
            add(group.name, outcome.multipliers[group.rows])
    pressure = np.zeros(mesh.size)
    pressure[mesh.free] = outcome.pressure
    add("free times", pressure[mesh.anchors])
    for one in compiled.quantities:
        for grid in mesh.grids if one.role in ("state", "control") else ():
            add(
                f"bounds of {one.name}",
                pressure[np.unique((grid.states if one.role == "state" else grid.controls)[:, one.part])],
            )
        if one.role == "variable":
            add(f"bounds of {one.name}", pressure[mesh.variables[one.part]])
    # A given boundary value is pressed as hard as the dynamics next to it.
    costates = [
        outcome.multipliers[rows].reshape(-1, compiled.layout.states)
        for rows in transcription.dynamics_rows(outcome.point)
    ]
    for side, (end, wanted) in enumerate(
        zip(("initial", "final"), compiled.boundary_values(mesh.parameters), strict=True)
    ):
        for state in compiled.having("state"):
            add(f"{end} {state.name}", (costates[-side][-side] * ~np.isnan(wanted))[state.part] * 0.1)
    return forces


def is_proven_infeasible(outcome: Outcome) -> bool:
    """With convex constraints, the cone solver's certificate for the subproblem holds for the problem."""
    mesh = outcome.point.program.mesh
    if not structure.is_convex(mesh.compiled) or structure.is_refinable(mesh.compiled):
        return False
    subproblem = Subproblem(outcome.point)
    subproblem.solve(Triplets.diagonal(np.ones(len(mesh.free))), None)
    return subproblem.is_proven_infeasible


def unsettled(transcription: Transcription, outcome: Outcome, before: np.ndarray | None) -> str:
    """What is still violated, or else what is still moving."""
    compiled, point, program = transcription.compiled, outcome.point, outcome.point.program
    if point.excess > 1:
        row = int(np.argmax(point.violations / program.allowances))
        group = next(group for group in program.groups if group.rows[0] <= row <= group.rows[-1])
        time = group.times[row - group.rows[0]]
        what = f"'{group.name}'"
        units = {one.name: one.unit for one in compiled.conditions}
        unit = (units | {one.name: one.unit for one in compiled.boundary.rows}).get(group.name)
        if program.ranks[row] == Rank.DYNAMICS:
            state = (row - group.rows[0]) % compiled.layout.states
            what = f"the dynamics of '{compiled.label('state', state)}'"
            unit = next(one.unit for one in compiled.having("state") if state < one.part.stop)
        when = "" if np.isnan(time) else f" near time {compiled.time_text(time)}"
        off = amount(point.violations[row] * program.row_scales[row], unit)
        return f"Not settled: {what}{when}, still off by {off}."
    if before is None or before.shape != point.decisions.shape or np.array_equal(before, point.decisions):
        return "Not settled: the cost, although the iterate is feasible."
    moved = np.abs(point.decisions - before) / np.maximum(
        transcription.mesh.spread(program.scales.points), 1e-300
    )
    return f"Not settled: the cost, with {_decision(transcription, int(moved.argmax()))} moving most."


def unbounded(transcription: Transcription, outcome: Outcome) -> str:
    growth = np.abs(outcome.point.decisions) / np.maximum(
        transcription.mesh.spread(transcription.expectation), 1e-300
    )
    return (
        "The problem looks unbounded: the objective keeps improving as "
        f"{_decision(transcription, int(growth.argmax()))} grows without limit. "
        "Bound the controls or the duration, or check the objective's sign."
    )


def _decision(transcription: Transcription, index: int) -> str:
    compiled, mesh = transcription.compiled, transcription.mesh
    if index < mesh.zero:
        own = index - len(mesh.anchors)
        declared = sum(one.part.stop - one.part.start for one in compiled.having("variable"))
        return (
            "a free time"
            if own < 0
            else f"'{compiled.label('variable', own)}'"
            if own < declared
            else "an integral"
        )
    grid = next(grid for grid in mesh.grids if index < grid.stop)
    role, indices = ("state", grid.states) if index <= grid.states.max() else ("control", grid.controls)
    return f"'{compiled.label(role, int(np.argwhere(indices == index)[0, 1]))}' in phase '{grid.stage.name}'"
