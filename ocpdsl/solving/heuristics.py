"""The tuning constants of the search for a plan, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Heuristics:
    # Starts. Sizes are shares of the expected size of each state and control.
    low_penalty: float = 0.03  # at first, so that the cost has a say in which way a set is passed
    nudge: float = 0.03  # enough to leave a saddle or a plane of symmetry
    scatter: float = 0.5  # enough to reach another basin
    scatters: tuple[float, ...] = (0.03, 0.5, 0.5, 0.5)  # after a failure: a nudge, and then other basins
    stretches: tuple[float, ...] = (1.5, 6, 24)  # of free durations, whose guess may be far too short
    most_guess_steps: int = 200  # of the integrator in one interval; more suggests a singularity

    # Exploring the choices that descent cannot change.
    push: float = 0.3  # off a saddle: far enough that a flat power has a slope
    spread_starts: int = 4  # over a free angle or time, so a quarter turn apart
    longest_flight: float = 3  # that is tried where a time has no bound, in lengths of the first plan
    detours: tuple[float, ...] = (0.15, 0.04, 0.3)  # larger ones seldom converge
    shakes: tuple[float, ...] = (0.005, 0.1, 0.03)  # wide apart, since a set may be tiny beside the path
    draws: int = 6  # of a detour, until its drifts are clear of the sets
    probe_blur: float = 1e-5  # of the scales: a look at how deep drifts run needs no more
    scout_patience: int = 25  # iterations; a rough solve that takes more is rarely the best
    exploring_iterations: tuple[int, int] = (80, 200)  # on a large mesh and a small one; a start takes 15
    small_mesh: int = 12  # intervals, beyond which an iteration takes longer in proportion
    promising: float = 0.15  # the gap to the best plan within which a start speaks for its strategy
    exploring_share: float = 0.5  # of the user's limits, so that the best can still be refined and verified
    full_effort: float = 0.15  # the possible saving, beyond `worth`, that earns all those iterations
    effort_without_a_plan: float = 1.5  # in multiples of them, before a problem is called infeasible
    confirmations: int = 5  # starts that find the best plan again, after which a better one is unlikely
    weak_evidence: float = 0.5  # of one: a return from nearby, or a failure that no side would mend
    worth: float = 0.04  # the share of the cost that the sets must add for their sides to be tried
    worth_with_margins: float = 0.25  # the same with chance margins, whose price no side avoids
    effort_with_margins: float = 0.15  # since that saving is mostly out of reach, and iterations are dear
    distinct: float = 3e-3  # the relative gap between the costs of two plans that a rough solve can resolve
    reported: float = 0.01  # the gap from which they are counted as two

    # Kinks in the dynamics start well rounded, and are sharpened solve by solve.
    roundings: tuple[float, ...] = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
    last_rounding: float = 1e-6
    near_kink: float = 0.03

    # Refinement.
    mesh_tolerance: float = 5e-5  # the relative change of cost that ends it: half of the fourth digit
    passable_error: float = 1.5e-4  # not worth a round that would run into the time limit, and so not be `ok`
    most_intervals: int = 2000  # that are still split
    most_drift_intervals: int = 300  # under passive safety, where each has drifts to search and verify
    mesh_caution: float = 1.25  # on the estimated error, which falls erratically with the mesh at a switch
    mesh_aim: float = 0.5  # of the tolerance, so that one round is usually enough
    slight_optimality: float = 5e-6  # hardly shows beside that tolerance, or in the change by halving
    interim_optimality: float = 1e-3  # on a mesh that will keep over ten times this error

    # Repair.
    repairs: int = 6
    first_epsilon: float = 1e-6
    epsilon_ratio: float = 300  # a peak falls only with about the cube root of epsilon
    accuracy_ratio: float = 20
    sampling_ratio: int = 8
    backoff_growth: float = 2  # of each further back-off, since the exact shortfall has not been enough
    notable_price: float = 1e-3  # of a back-off, as a share of the cost


HEURISTICS = Heuristics()
