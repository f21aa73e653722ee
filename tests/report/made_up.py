"""Results written out by hand, so that the reports are tested without a solver."""

from dataclasses import replace

import numpy as np

from ocpdsl import records

NODES = np.array([0.0, 4.0, 8.0, 9.0, 10.0])
POSITIONS = np.array([[10, -60, 80], [6, -20, 40], [1, -1, 6], [0.6, 0.2, 2], [0, 0, 0.5]])
LABELS = ("V-bar", "H-bar", "R-bar")
PHASES = {"far": (0.0, 8.0), "near": (8.0, 10.0)}


def position(times, dimension=3):
    columns = [np.interp(times, NODES, POSITIONS[:, axis % 3]) for axis in range(dimension)]
    return np.stack(columns, axis=-1)


def zone(shape="box", rule="outside", phase="near", dimension=3, center=0.0, name="keep out", **geometry):
    start, end = PHASES[phase]
    times = np.linspace(start, end, 21)
    made = records.Zone(
        name=name,
        phase=phase,
        rule=rule,
        shape=shape,
        geometry={key: np.array(value, dtype=float) for key, value in geometry.items()},
        center=np.zeros(dimension) + center,
        moving=False,
        labels=tuple(f"r[{axis}]" for axis in range(dimension)),
        unit="km",
        times=times,
        path=position(times, dimension),
        nodes=position(NODES[(start <= NODES) & (end >= NODES)], dimension),
    )
    if rule != "passive":
        return made
    failures, ahead = times[::5], np.linspace(0, 6, 30)
    speeds = (position(failures, dimension) - position(failures - 0.1, dimension)) / 0.1 + 0.9
    drifts = position(failures, dimension)[:, None] + ahead[:, None] * speeds[:, None]
    distances = np.abs(drifts).max(axis=2) - 0.2
    return replace(made, drift_times=failures[:, None] + ahead, drifts=drifts, drift_distances=distances)


def sample_drifts(made):
    """Two samples, one on each side of the nominal drifts. The nearer enters the set."""
    if made.drifts is None:
        return None
    points = np.concatenate([0.1 * made.drifts, 1.2 * made.drifts])
    return records.Drifts(np.tile(made.drift_times, (2, 1)), points, np.abs(points).max(axis=2) - 0.2)


def series(name, role, times, values, unit=None, low=-np.inf, high=np.inf, **more):
    values = np.array(values, dtype=float)
    low, high = np.full(values.shape[1], float(low)), np.full(values.shape[1], float(high))
    return records.Series(name, role, unit, np.array(times, dtype=float), values, low, high, **more)


def approach():
    """Two phases of pulses towards a box, inside a cone, with uncertainty and Monte Carlo."""
    flown_times = np.linspace(0, 10, 41)
    thrust = np.array([[0, 24, -32], [0, -12, 9], [0, 0, 1e-11], [3, 0, 4]], dtype=float)
    burning = np.isin(flown_times, NODES[:-1])[:, None]
    sigma = np.exp(1 - 0.6 * flown_times)[:, None] * [1, 1.2, 1.5]
    quantities = [
        series("r", "state", NODES, POSITIONS, "km", flown=position(flown_times), sigma=sigma),
        series(
            "u",
            "control",
            NODES[:-1],
            thrust,
            "km/h^2",
            low=-35,
            high=35,
            flown=burning * thrust[np.minimum(np.searchsorted(NODES, flown_times), 3)],
        ),
        series("mass", "parameter", [], [[1500]], "kg"),
    ]
    burns = tuple(
        records.Burn("u", phase, "pulse", time, 0.25, value, value / 4, float(np.linalg.norm(value)) / 14.4)
        for phase, time, value in zip(["far", "far", "near", "near"], NODES.tolist(), thrust, strict=False)
    )
    zones = tuple(
        made
        for phase, half_edge in (("far", 2), ("near", 0.2))
        for made in (
            zone("box", "passive", phase, name="passive safety", half_edge=half_edge),
            zone("cone", "inside", phase, name="corridor", axis=[0, 0, 1], half_angle=0.9),
        )
    )
    checks = (
        records.Check("passive safety", "near", 0.0125, 2e-6, True, 9.1, 11.5, 0.8),
        records.Check("final r", None, -3e-9, 1e-5, True, 10.0, equality=True),
    )
    counts = np.array([5, 60, 240, 390, 240, 60, 5])
    offsets = np.sin(np.arange(18.0)).reshape(6, 1, 3)
    monte_carlo = records.MonteCarlo(
        samples=1000,
        seed=7,
        cost={"mean": 4.5, "min": 3.9, "max": 5.3, "std": 0.2},
        rates={
            "passive safety": records.Rate(14, 0.014, 0.00767, 0.0234),
            "corridor": records.Rate(0, 0.0, 0.0, 0.00368),
        },
        inside_window={"passive safety": records.Rate(11, 0.011, 0.0055, 0.0196)},
        outside_window={"passive safety": records.Rate(3, 0.003, 0.000619, 0.00874)},
        cost_histogram=records.Histogram(np.linspace(3.9, 5.3, 8), counts),
        burn_histograms=tuple(
            records.Histogram(np.linalg.norm(burn.total) + np.linspace(0, 1, 8), counts) for burn in burns
        ),
        zone_paths=tuple(made.path + offsets * np.exp(1 - 0.4 * made.times)[:, None] for made in zones),
        warnings=("The spread of r is wider than its covariance predicts.",),
        seconds=1.5,
        zone_drifts=tuple(map(sample_drifts, zones)),
    )
    return records.Result(
        name="Approach",
        status="converged",
        message="Converged in 3 iterations.",
        cost=sum(burn.cost for burn in burns),
        cost_name="delta-v",
        cost_unit="m/s",
        time_unit="h",
        times=NODES,
        phases=PHASES,
        series={made.name: made for made in quantities},
        flown_times=flown_times,
        burns=burns,
        zones=zones,
        plan=records.Plan(
            (NODES[:3], NODES[2:]),
            (POSITIONS[:3], POSITIONS[2:]),
            (thrust[:3], np.vstack([thrust[2:], np.zeros(3)])),
            np.empty(0),
            np.array([1500.0]),
            (np.full((2, 3, 3), -0.5), np.full((2, 3, 3), -2.0)),
        ),
        covariances=np.array([np.eye(3) / (1 + time) for time in NODES]),
        verification=records.Verification(True, checks, 4.1667, 2e-9, False, "Every constraint holds."),
        history=tuple(records.Iteration(4 + 0.1**n, 0.01**n, 0.1**n, 4, 3 * n, 0.2 * n) for n in (1, 2, 3)),
        mesh_error=None,
        setup_seconds=0.25,
        solve_seconds=0.6,
        verify_seconds=0.1,
        settings={"method": "scp", "path": "adaptive", "time_limit": None, "seed": 7},
        versions={"ocpdsl": "0.1.0"},
        starts=(
            records.Start(1, "converged", True, 4.1667, 3),
            records.Start(0, "stalled", False, np.inf, 9),
        ),
        monte_carlo=monte_carlo,
    )


def filtered():
    """The approach with labels, a limit, a whole-flight risk, a filter, and tubes around its drifts."""
    result = approach()
    safety, final = result.verification.checks
    risk = records.Risk("passive safety", 0.02, 0.0125, 0.011, 0.015, 4000, "near", 9.1, True, True)
    checks = replace(safety, probability=None, risk=0.02), final
    identities = np.tile(np.eye(3), (4, 1, 1))
    zones = tuple(
        replace(
            made,
            labels=LABELS,
            covariances=0.01 * np.tile(np.eye(3), (len(made.times), 1, 1)),
            drift_covariances=None
            if made.drifts is None
            else np.ones((5, 30, 1, 1)) * np.diag([0.01, 0.04, 0.09]),
        )
        for made in result.zones
    )
    return replace(
        result,
        series=result.series | {"r": replace(result.series["r"], labels=LABELS)},
        zones=zones,
        verification=replace(result.verification, checks=checks, risks=(risk,)),
        monte_carlo=replace(result.monte_carlo, cost=result.monte_carlo.cost | {"p99": 5.1}),
        filter=records.Filter(NODES[:-1], LABELS, *[identities] * 4, identities * np.diag([1, 4, 9]) * 1e-4),
        margins=(
            records.Margin("passive safety", "near", "km", np.array([8, 9.1, 10]), np.array([3, 0.0125, 1])),
        ),
        limits=(
            records.Limit("ceiling", "r", 2, True, np.array([0.0, 10.0]), np.array([90.0, 90.0])),
            records.Limit("thrust", "u", None, True, np.array([0.0, 10.0]), np.array([45.0, 45.0])),
        ),
    )


def failure():
    """A solve that blew up, and whose plan could not be flown."""
    result = approach()
    check = records.Check("passive safety", "near", -0.31, 2e-6, False, 10.0, 12.0, 0.8)
    broken = np.array([1, 1, 1e300, np.inf, np.nan])[:, None]
    return replace(
        result,
        status="infeasible",
        message="No plan meets passive safety near this one.",
        cost=np.nan,
        series={
            "r": replace(result.series["r"], values=(POSITIONS + 1) * broken, flown=None, sigma=None),
            "u": replace(result.series["u"], flown=None),
        },
        flown_times=np.empty(0),
        zones=tuple(
            replace(made, times=np.empty(0), path=np.empty((0, 3)), nodes=np.nan * made.nodes, drifts=None)
            for made in result.zones
        ),
        verification=records.Verification(False, (check,), np.nan, np.inf, False, "The flight diverged."),
        history=(records.Iteration(np.nan, np.inf, 0.0, 4, 0, 0.1),),
        conflicts=(records.Conflict("passive safety", "near", 10.0, 0.31, ("arrival speed", "final r")),),
        starts=(),
        monte_carlo=None,
    )


def named(name):
    """The approach, with `name` wherever a spec chooses the text."""
    result = approach()
    checks = tuple(replace(check, name=name, phase=name) for check in result.verification.checks)
    return replace(
        result,
        name=name,
        message=name,
        cost_name=name,
        cost_unit=name,
        time_unit=name,
        phases={name: (0.0, 10.0)},
        series={name: replace(result.series["u"], name=name, unit=name)},
        burns=tuple(replace(burn, control=name, phase=name) for burn in result.burns[:1]),
        zones=(replace(result.zones[2], name=name, phase=name, unit=name, labels=(name,) * 3),),
        verification=replace(result.verification, checks=checks),
        settings={"method": name, "path": name},
        monte_carlo=replace(
            result.monte_carlo,
            rates={name: result.monte_carlo.rates["corridor"]},
            zone_paths=(),
            zone_drifts=(),
            burn_histograms=result.monte_carlo.burn_histograms[:1],
        ),
    )
