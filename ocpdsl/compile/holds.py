"""Choose the holds that the user left open, and refuse those that cannot meet a condition."""

import casadi as ca
import numpy as np

from ocpdsl.compile import comparisons
from ocpdsl.compile.translate import Translator
from ocpdsl.model.conditions import OffOrAtLeast, Requirement
from ocpdsl.model.errors import ModelError
from ocpdsl.model.scope import Spec
from ocpdsl.model.symbols import Symbol, symbols_in
from ocpdsl.model.timing import FirstOrderHold


def choose(spec: Spec) -> None:
    """A control that must stay on a curved surface, or jump between off and on, cannot ramp."""
    translate = Translator(spec)
    for phase in spec.phases:
        phase.stepped.clear()
    for requirement in spec.requirements:
        controls, must = _stepped_by(requirement, translate)
        for phase in spec.phases if requirement.phase is None else [spec.phases[requirement.phase]]:
            phase.stepped.update(controls)
            for control in controls if must else ():
                if isinstance(phase.hold_of(control), FirstOrderHold):
                    raise ModelError(
                        f"the condition '{requirement.name}' cannot hold between nodes, because "
                        f"'{control.name}' has a first-order hold in phase '{phase.name}', and a ramp "
                        "between two allowed values leaves them. Leave `hold` out, or use ZeroOrderHold().",
                        requirement.where,
                    )


def _stepped_by(requirement: Requirement, translate: Translator) -> tuple[list[Symbol], bool]:
    """The controls that a condition wants constant in each interval, and whether no ramp can meet it."""
    stated, spec = requirement.condition, translate.spec
    if isinstance(stated, OffOrAtLeast):
        return symbols_in(stated.expression, spec, "the condition"), True
    if not isinstance(stated, ca.MX):
        return [], False
    symbols = symbols_in(stated, spec, "the condition")
    if not any(one.role == "control" for one in symbols) or any(one.operand is not None for one in symbols):
        return [], False
    layout, found, must = translate.layout, [], False
    for comparison in comparisons.read(translate(stated), requirement):
        uses = translate.uses(comparison.residual)
        if not comparison.equality or uses[: layout.u.start].any() or not uses[layout.u].any():
            continue
        own = translate.point[(layout.u.start + np.flatnonzero(uses[layout.u])).tolist()]
        hessian, slope = ca.hessian(comparison.residual, own)
        if not hessian.is_zero():
            found += [one for one in spec.having("control") if uses[layout.u][translate.parts[one]].any()]
            must |= requirement.tolerance is None and _holds_no_line(translate, slope, hessian)
    return found, must


def _holds_no_line(translate: Translator, slope: ca.SX, hessian: ca.SX) -> bool:
    """Whether a level surface bends the same way along every tangent, as a sphere does."""
    point = np.random.default_rng(0).uniform(0.3, 0.7, translate.layout.size)
    both = translate.function("bend", ca.horzcat(slope, hessian))(point).full().reshape(-1, slope.numel())
    if not np.isfinite(both).all():
        return False
    tangents = np.linalg.svd(both[:1])[2][1:]
    bends, noise = np.linalg.eigvalsh(tangents @ both[1:] @ tangents.T), 1e-9 * np.abs(both[1:]).max()
    return bool((bends > noise).all() or (bends < -noise).all())
