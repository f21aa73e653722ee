"""The sentences of a verdict."""

import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.records import Check

BLURRED = (
    " The dynamics are so unstable that the check's own errors grow as large, so nothing better can be shown."
    " Shorten the intervals or the horizon."
)
OUT_OF_TIME = "Not verified: the time limit was reached during verification. Raise `time_limit`."


def verdict(
    compiled: Compiled, checks: tuple[Check, ...], opaque: list[tuple[str, str]], restarted: bool
) -> str:
    """`checks` has the worst first. `opaque` has the calls that cannot be bounded, and where they stand."""
    failed, stochastics = [check for check in checks if not check.ok], compiled.stochastics
    if opaque:
        message = (
            f"Not verified: the call '{opaque[0][0]}' in {opaque[0][1]} cannot be bounded between samples. "
            "Write it in CasADi's own operations, or as a `ca.interpolant` with fixed knots."
        )
    elif not failed:
        message = "An independent flight meets every condition at every instant."
    else:
        against = f", against a tolerance of {_amount(failed[0].tolerance, failed[0], 2)}"
        message = (
            f"Not verified: {describe(failed[0], compiled)}{against * bool(np.isfinite(failed[0].margin))}."
        )
    if restarted:
        message += " The dynamics are unstable, so the flight restarted at each node: "
        message += "flying the plan needs feedback."
    if stochastics is not None and stochastics.measured_covariance:
        message += " Chance margins use the measured-state covariance, which is not the true one."
    if (
        stochastics is not None
        and stochastics.process
        and any(one.drift and one.quantile for one in compiled.conditions)
    ):
        message += (
            " With process noise, the probability of passive safety holds at each instant of the drift, "
            "not over all of it."
        )
    return message


def breakdown(compiled: Compiled, check: Check) -> str:
    return (
        f"Its controls cannot be flown: the integration breaks down{_place(check, compiled)}. "
        "Look for NaN, a blow-up or a switch that chatters in a rate or an integrand."
    )


def describe(check: Check, compiled: Compiled | None = None) -> str:
    """With `compiled`, times are written as the user counts them."""
    place = _place(check, compiled)
    if not np.isfinite(check.margin):
        advice = "look for NaN, a pole or a switch that chatters, in it or in the dynamics"
        return f"'{check.name}' could not be evaluated or bounded{place} ({advice})"
    amount = _amount(check.violation, check, 3)
    if check.nominal_holds:
        return (
            f"'{check.name}' holds on the nominal path, but its chance margin is violated by {amount}{place}"
        )
    return f"'{check.name}' is violated by {amount}{place}"


def _amount(value: float, check: Check, digits: int) -> str:
    return f"{value:.{digits}g} {check.unit or ''}".rstrip()


def _place(check: Check, compiled: Compiled | None) -> str:
    def when(time: float) -> str:
        return (
            f"{time:.6g}"
            if compiled is None
            else f"{compiled.time_text(time)} {compiled.time_unit or ''}".rstrip()
        )

    place = "" if check.phase is None else f" in phase '{check.phase}'"
    if check.time is None:
        return place
    if check.drift_time is None:
        return f"{place} at time {when(check.time)}"
    cause = "a burn is cut short" if check.burn_cut_short else "a failure"
    return f"{place} after {cause} at time {when(check.time)} (closest at {when(check.drift_time)})"
