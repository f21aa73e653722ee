"""The gallery's plans, judged by brute force with dynamics and distances written out again here.

Each judge returns the least clearance that it finds, in metres. It is negative for an unsafe plan.
"""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from ocpdsl import astro
from ocpdsl.cli.documents import result_document, strict
from ocpdsl.specs import load_problem

EARTH, MOON = 398600.435507, 4902.800118  # km^3/s^2
MOON_DISTANCE = 384400  # km


def states(solution, names, times):
    """One column for each time."""
    return np.vstack([solution.value(name, times).T for name in names])


def failure_times(solution):
    """All along the flight, and closely inside each pulse."""
    pulses = [
        burn.time + np.linspace(0, burn.duration, 25) for burn in solution.burns if burn.hold == "pulse"
    ]
    return np.concatenate([np.linspace(0, solution.times[-1], 200), *pulses])


def drifts(rate, starts, horizon):
    """(components, failures, points), from every column of `starts` at once."""
    flown = solve_ivp(
        lambda _, flat: np.vstack(rate(*flat.reshape(starts.shape))).ravel(),
        (0, horizon),
        starts.ravel(),
        "DOP853",
        np.linspace(0, horizon, 1500),
        rtol=1e-9,
        atol=1e-12,
    )
    assert flown.success
    return flown.y.reshape(*starts.shape, -1)


def from_box(points, center, half_edges):
    return np.max(
        [abs(x - middle) - half for x, middle, half in zip(points, center, half_edges, strict=True)], 0
    )


def leo_approach(solution):
    n = np.sqrt(EARTH / 6798**3)

    def rate(x, y, z, vx, vy, vz):
        return vx, vy, vz, 2 * n * vz, -(n**2) * y, 3 * n**2 * z - 2 * n * vx

    starts = [states(solution, "rv", failure_times(solution))]
    # Each impulse may stop at any share of its size. The state at the end is after the last one.
    for burn in solution.burns:
        shares = np.linspace(0, 1, 40) - (burn is solution.burns[-1])
        starts.append(states(solution, "rv", [burn.time]) + np.outer([0, 0, 0, *burn.total], shares))
    return np.linalg.norm(drifts(rate, np.hstack(starts), 6 * np.pi / n)[:3], axis=0).min() - 200


def fly_around(solution):
    gm, eccentricity = EARTH * 1e9, 0.3
    parameter = 1e7 * (1 - eccentricity**2)

    def orbit(anomaly):
        radius = parameter / (1 + eccentricity * np.cos(anomaly))
        return radius, np.sqrt(gm * parameter) / radius**2

    def rate(anomaly, x, y, z, vx, vy, vz):
        radius, spin = orbit(anomaly)
        spin_up = -2 * spin * np.sqrt(gm / parameter) * eccentricity * np.sin(anomaly) / radius
        pull = gm / ((radius + x) ** 2 + y**2 + z**2) ** 1.5
        radial = 2 * spin * vy + spin_up * y + spin**2 * x + gm / radius**2 - pull * (radius + x)
        return spin, vx, vy, vz, radial, -2 * spin * vx - spin_up * x + (spin**2 - pull) * y, -pull * z

    times = failure_times(solution)
    anomaly = solve_ivp(
        lambda _, angle: orbit(angle)[1], (0, 7200), [np.pi / 2], rtol=1e-11, atol=1e-12, dense_output=True
    )
    starts = np.vstack([anomaly.sol(times), states(solution, "rv", times)])
    return np.linalg.norm(drifts(rate, starts, 10_000)[1:4], axis=0).min() - 40


def gateway_departure(solution):
    """The station and the chaser each fly the three-body equations, in km and hours."""
    earth, moon = EARTH * 3600**2, MOON * 3600**2
    n = np.sqrt((earth + moon) / MOON_DISTANCE**3)
    earth_at, moon_at = MOON_DISTANCE * np.array([-moon, earth]) / (earth + moon)

    def body(x, y, z, vx, vy, vz):
        first = earth / ((x - earth_at) ** 2 + y**2 + z**2) ** 1.5
        second = moon / ((x - moon_at) ** 2 + y**2 + z**2) ** 1.5
        along = 2 * n * vy + n**2 * x - first * (x - earth_at) - second * (x - moon_at)
        return np.array([vx, vy, vz, along, -2 * n * vx + (n**2 - first - second) * y, -(first + second) * z])

    def rate(*both):
        station, offset = np.array(both[:6]), np.array(both[6:])
        return body(*station), body(*(station + offset)) - body(*station)

    times = failure_times(solution)
    station = astro.ThreeBody(time_unit="h", length_unit="km").state(astro.halo(), times).T
    starts = np.vstack([station, states(solution, "rv", times)])
    return 1000 * np.linalg.norm(drifts(rate, starts, 24)[6:9], axis=0).min() - 200


def mars_lander(solution):
    """The glide slope binds the flight itself, so this flies the thrusts from the start."""
    state, heights = np.array([2500, 500, 1500, 0, 30, -60, 1905.0]), []
    for span, thrust in zip(np.diff(solution.times), solution["thrust"], strict=True):

        def rate(_, state, thrust=thrust):
            return [*state[3:6], *(thrust / state[6] - [0, 0, 3.71]), -np.linalg.norm(thrust) / 1966]

        flown = solve_ivp(rate, (0, span), state, t_eval=np.linspace(0, span, 50), rtol=1e-10, atol=1e-10).y
        heights.append(flown[2] - np.tan(np.radians(20)) * np.hypot(*flown[:2]))
        state = flown[:, -1]
    assert state[:6] == pytest.approx([0, 0, 30, 0, 0, -1], abs=0.01)
    return np.min(heights)


def quadrotor(solution):
    def rate(x, y, z, vx, vy, vz):
        return vx, vy, vz, -0.3 * vx, -0.3 * vy, -0.3 * vz - 9.81

    falls = drifts(rate, states(solution, "rv", failure_times(solution)), 3)
    return from_box(falls[:3], [32, -2, 1], [8, 6, 1]).min()


def car_overtake(solution):
    def rate(truck, x, y, heading, speed):
        return 17 + 0 * x, speed * np.cos(heading), speed * np.sin(heading), 0 * x, -8 * np.tanh(speed / 0.5)

    times = failure_times(solution)
    stops = drifts(rate, np.vstack([30 + 17 * times, states(solution, ["p", "heading", "speed"], times)]), 4)
    return from_box(stops[1:3], [stops[0], 0], [10, 2.7]).min()


def planar_arm(solution):
    def rate(shoulder, elbow, first, second):
        cos, sin = 0.6 * np.cos(elbow), 0.6 * np.sin(elbow)
        whole, mixed, outer = 2.23 + 2 * cos, 0.48 + cos, 0.48
        one = -20 * np.tanh(first / 0.2) + sin * second * (2 * first + second)
        two = -8 * np.tanh(second / 0.2) - sin * first**2
        determinant = whole * outer - mixed**2
        return (
            first,
            second,
            (outer * one - mixed * two) / determinant,
            (whole * two - mixed * one) / determinant,
        )

    shoulder, elbow = drifts(rate, states(solution, "qw", failure_times(solution)), 0.6)[:2]
    tool = 0.5 * np.exp(1j * shoulder) + 0.4 * np.exp(1j * (shoulder + elbow))
    return np.abs(tool - (0.45 + 0.8j)).min() - 0.4


def tumbling_dock(solution):
    """Failures until 30 s before the end. The body turns about the third axis at a degree a second."""
    n = np.sqrt(EARTH / 7078**3)

    def rate(time, x, y, z, vx, vy, vz):
        return 1 + 0 * time, vx, vy, vz, 3 * n**2 * x + 2 * n * vy, -2 * n * vx, -(n**2) * z

    times = np.linspace(0, solution.times[-1] - 30, 200)
    time, x, y, z = drifts(rate, np.vstack([times, states(solution, "rv", times)]), 60)[:4]
    turned = (x + 1j * y) * np.exp(-1j * np.radians(time))
    return from_box([turned.real, turned.imag, z], [0, 0, 0], [3, 6, 2]).min()


# The size of what each must clear, in metres. A safe plan may graze it within the default tolerance.
SIZES = {
    leo_approach: 200,
    fly_around: 40,
    gateway_departure: 200,
    mars_lander: 30,
    quadrotor: 1,
    car_overtake: 2.7,
    planar_arm: 0.4,
    tumbling_dock: 2,
}
each_spec = pytest.mark.parametrize("judge", SIZES, ids=lambda judge: judge.__name__)


def on_each_backend(judge):
    is_dear = judge.__name__ in ("car_overtake", "fly_around", "leo_approach", "planar_arm", "quadrotor")
    yield pytest.param(judge, "scp", id=f"scp-{judge.__name__}")
    yield pytest.param(judge, "nlp", id=f"nlp-{judge.__name__}", marks=[pytest.mark.slow] * is_dear)


@pytest.mark.parametrize(("judge", "method"), [case for judge in SIZES for case in on_each_backend(judge)])
def test_the_plan_is_verified_and_safe(judge, method):
    solution = load_problem(judge.__name__).solve(method)
    assert solution.ok, solution.message
    assert judge(solution) > -1e-5 * SIZES[judge]


@each_spec
def test_without_the_constraint_the_plan_is_unsafe(judge):
    solution = load_problem(judge.__name__, {"safe": False}).solve()
    assert solution.ok, solution.message
    assert judge(solution) < -0.05 * SIZES[judge]


@pytest.mark.parametrize("method", ["scp", "nlp"])
def test_no_burn_is_below_the_smallest_impulse_unless_the_limit_is_lifted(method):
    problem = load_problem("smallest_impulse")
    limited, free = (problem.solve(method, parameters={"smallest": size}) for size in (0.05, 1e-4))
    assert limited.ok and free.ok and limited.cost > free.cost
    for solution, flyable in (limited, True), (free, False):
        sizes = np.linalg.norm(solution["impulse"], axis=1)
        assert np.all((sizes < 1e-6) | (sizes > 0.05 - 1e-6)) == flyable


def policy(solution):
    """For each interval, a function from the measurements' departure from the plan to the commands.

    It uses only what the JSON holds, and keeps each flight's estimate in a row.
    """
    document = json.loads(strict(result_document(solution.result)))
    kalman = {key: np.array(value) for key, value in document["filter"].items()}
    (planned,), estimate = document["controls"].values(), np.zeros((1, 4))

    def command(k, departure):
        nonlocal estimate
        estimate = estimate + (departure - estimate @ kalman["sensitivities"][k].T) @ kalman["gains"][k].T
        correction = estimate @ np.transpose(document["gains"][k])
        estimate = estimate @ kalman["transitions"][k].T + correction @ kalman["inputs"][k].T
        return planned[k] + correction

    return command


def test_the_ferry_keeps_its_budgets_in_another_simulator():
    solution = load_problem("ferry_crossing", {"risk": 0.01}).solve()
    assert solution.ok, solution.message
    normal, command, step = np.random.default_rng(0).normal, policy(solution), 0.25
    r, v = normal(0, 1, (size := (8000, 2))), normal(0, 0.05, size)
    clearance, peak, effort = np.inf, 0, 0
    for k, planned in enumerate(solution["r"][:-1]):
        thrust = command(k, r + normal(0, 1.5, size) - planned)
        peak, effort = np.maximum(peak, np.hypot(*thrust.T)), effort + 20 * np.sum(thrust**2, axis=1)
        for _ in range(80):
            r = r + step / 2 * v
            current = np.outer(1.2 * np.sin(np.pi * r[:, 0] / 400), [0, 1])
            v = (
                v
                + step * (thrust - 0.02 * (v - current)) / (1 + 0.01 * step)
                + normal(0, 0.02 * step**0.5, size)
            )
            r = r + step / 2 * v
            clearance = np.minimum(clearance, np.hypot(*(r - [200, -45]).T) - 30)
    shares = np.mean([clearance < 0, np.hypot(*(r - [400, 0]).T) > 10, peak > 0.07], axis=1)
    assert shares[0] > 0.003 and shares.max() < 0.013  # Three standard errors above each budget.
    assert np.mean(effort) == pytest.approx(solution.cost, rel=0.01)


@pytest.mark.slow
def test_the_approach_by_bearings_keeps_its_budgets_in_another_simulator():
    solution = load_problem("leo_bearings").solve()
    assert solution.ok, solution.message
    normal, command, count = np.random.default_rng(0).normal, policy(solution), 10_000
    n = np.sqrt(EARTH / 6878**3)
    rate = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 2 * n], [0, 3 * n**2, -2 * n, 0]])
    coast = expm(rate * np.pi / (3 * n))
    ahead = np.array([expm(rate * time)[:2] for time in np.linspace(0, 2 * np.pi / n, 200)])

    def seen(r):
        return np.stack([np.hypot(*r.T), np.arctan2(r.T[1], -r.T[0])], axis=-1)

    def nearest(states):
        return np.hypot(*(ahead @ states.T).swapaxes(0, 1)).min(axis=0)

    x = [-3000, 200, 0.3, 0] + normal(0, [20, 5, 0.005, 0.005], (count, 4))
    least, fuel = np.inf, 0
    for k, planned in enumerate(solution["r"][:-1]):
        true = seen(x[:, :2])
        noise = normal(0, np.column_stack([0.1 + 0.005 * true[:, 0], np.full(count, np.radians(0.1))]))
        impulse = command(k, true + noise - seen(planned))
        impulse = impulse + normal(0, np.hypot(2e-4, 0.01 * np.hypot(*impulse.T))[:, None], (count, 2))
        kick, fuel = np.pad(impulse, ((0, 0), (2, 0))), fuel + np.hypot(*impulse.T)
        for share in np.linspace(0, 1, 5):
            least = np.minimum(least, nearest(x + share * kick))
        x = (x + kick) @ coast.T
        least = np.minimum(least, nearest(x))
    shares = np.mean(
        [least < 50, np.hypot(*(x[:, :2] - [-200, 0]).T) > 10, np.hypot(*x[:, 2:].T) > 0.1], axis=1
    )
    assert np.all(shares < [0.002, 0.013, 0.013])  # Three standard errors above each budget.
    assert np.mean(fuel) == pytest.approx(solution.cost, rel=0.01)
