"""The closed-loop covariance of a shot, at any instant and along any drift.

In an interval the error is Phi e + Psi c, where e is the error at its start and c = K (e + zeta) + mu is
the correction, with the estimate's error zeta and actuation error mu. So the joint covariance of (e, c)
gives the covariance of anything that grows from the interval, exactly for the linearised system.
A Gates error on a first-order hold differs at the two ends, so there the rise of c joins e and c.
"""

from functools import cached_property

import numpy as np

from ocpdsl.compile.noise import Stochastics, square_root
from ocpdsl.dispersion import feedback
from ocpdsl.dispersion.feedback import Transition
from ocpdsl.dispersion.policy import Policy
from ocpdsl.dispersion.recursion import propagate
from ocpdsl.shooting.derivatives import Linearisation, derivative, nudged
from ocpdsl.shooting.shot import Leg, Reading, Shot


class Covariance:
    def __init__(self, shot: Shot, stochastics: Stochastics, policy: Policy | None = None) -> None:
        self.policy = policy or Policy()
        own = [condition.quantile for condition in shot.mesh.compiled.conditions]
        self.quantiles = np.array(own) if self.policy.quantiles is None else self.policy.quantiles
        self.shot, self.stochastics, self.layout = shot, stochastics, shot.mesh.compiled.layout
        # Corrections are weighed by the user's scales or else alike, so gains do not follow the iterate.
        self.control_scales = np.nan_to_num(shot.mesh.compiled.scales[self.layout.u], nan=1.0)
        self._splits = np.cumsum([len(leg.ends) for leg in shot.legs])[:-1]
        self.transitions = self._transitions([leg.tape.linearisation() for leg in shot.legs], shot.decisions)
        gains, self._joints = self._propagate(self.transitions)
        self.gains = tuple(np.split(gains, self._splits))
        self.factors = np.split(square_root(np.concatenate(self._joints)), self._splits)
        self._shared: tuple[Reading, np.ndarray, np.ndarray] | None = None

    def spread(self, reading: Reading, outputs: slice, rows: slice | np.ndarray) -> np.ndarray:
        """L with L L' the covariance of some outputs of the readout, for each site in `rows`."""
        if isinstance(rows, slice):
            return self._spread(reading, outputs)[rows]
        return self._whole(reading)[0][rows, outputs]

    def deviations(self, reading: Reading) -> np.ndarray:
        """The standard deviation of each output at each site."""
        return self._whole(reading)[1]

    def _whole(self, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
        """A reading that is asked about in parts is shared by many conditions."""
        if self._shared is None or self._shared[0] is not reading:
            spread = self._spread(reading, slice(None))
            self._shared = reading, spread, np.sqrt(np.einsum("poi,poi->po", spread, spread))
        return self._shared[1:]

    def scatter(self, reading: Reading, outputs: slice, rows: slice | np.ndarray) -> np.ndarray:
        """The root mean square error of a vector of outputs, at each site."""
        return np.linalg.norm(self.spread(reading, outputs, rows), axis=(1, 2))

    def _spread(self, reading: Reading, outputs: slice) -> np.ndarray:
        partials, linear = reading.partials[:, outputs], reading.tape.linearisation()
        slopes = self._by_errors(reading, partials, linear.sensitivities[reading.nodes])
        spread = slopes @ self.factors[reading.grid.phase][reading.intervals]
        if linear.diffusion is None:
            return spread
        added = partials[:, :, : self.layout.states] @ square_root(linear.diffusion[reading.nodes])
        return np.concatenate([spread, added], axis=2)

    def drift_slopes(self, reading: Reading, outputs: slice, rows: slice | np.ndarray) -> np.ndarray:
        """The derivative of the readout by the state at which each drift began."""
        states, sensitivities = self.layout.states, reading.tape.linearisation().sensitivities
        here, origin = (
            sensitivities[nodes[rows], :states, :states] for nodes in (reading.nodes, reading.origins)
        )
        return reading.partials[rows, outputs, :states] @ here @ np.linalg.pinv(origin)

    def time_slopes(self, reading: Reading, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The derivative of the standard deviation of weights . readout, by row and anchor."""
        grid, tape, nodes = reading.grid, reading.tape, reading.nodes[rows]
        slopes = np.zeros((len(rows), len(self.shot.mesh.anchors)))
        real = self._projected(reading, rows, weights, reading.partials[rows], tape.linearisation())
        turned = []
        for column in grid.frame.anchor_columns:
            partials = tape.turned_readout(grid.readout.function, reading.rows[rows], nodes, column)
            turned.append(self._projected(reading, rows, weights, partials, tape.turned(column)))
        for anchor, joints in self._turned_joints.items():
            slope, added = real
            for side, (other_slope, other_added) in enumerate(turned):
                moves = grid.anchors[reading.intervals[rows], side] == anchor
                slope = np.where(moves[:, None], other_slope, slope)
                added = np.where(moves, other_added, added)
            variance = (
                np.einsum("pi,pij,pj->p", slope, joints[grid.phase][reading.intervals[rows]], slope) + added
            )
            slopes[:, anchor] = derivative(variance) / (2 * np.sqrt(np.maximum(variance.real, 1e-200)))
        return slopes

    def _projected(
        self,
        reading: Reading,
        rows: np.ndarray,
        weights: np.ndarray,
        partials: np.ndarray,
        linear: Linearisation,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of weights . readout: the slope by (e, c), and the variance from process noise."""
        partial, nodes = weights[:, None] @ partials, reading.nodes[rows]
        slope = self._by_errors(reading, partial, linear.sensitivities[nodes])[:, 0]
        direct = partial[:, 0, : self.layout.states]
        if linear.diffusion is None:
            return slope, np.zeros(len(rows))
        return slope, np.einsum("pi,pij,pj->p", direct, linear.diffusion[nodes], direct)

    @cached_property
    def _turned_joints(self) -> dict[int, list[np.ndarray]]:
        """For each free anchor, the joint covariances with their derivative by it."""
        mesh, found = self.shot.mesh, {}
        for anchor in np.intersect1d(mesh.anchors, mesh.free).tolist():
            linears = [_turned_by_anchor(leg, anchor) for leg in self.shot.legs]
            decisions = nudged(self.shot.decisions, np.arange(mesh.size) == anchor)
            found[anchor] = self._propagate(self._transitions(linears, decisions))[1]
        return found

    def _by_errors(self, reading: Reading, partials: np.ndarray, sensitivities: np.ndarray) -> np.ndarray:
        """The slopes of outputs by (e, c): through the state, and directly through the controls."""
        frame = reading.grid.frame
        carried = self._gathered(partials[:, :, : frame.size] @ sensitivities, frame.ramped, frame.size)
        if self.stochastics.measured_covariance:  # the paper's form has the whole correction in e already
            carried[..., self.layout.states :] = 0
        direct = self._gathered(partials, frame.ramped, frame.size)
        direct[..., : self.layout.states] = 0
        return carried + direct

    def _gathered(self, slopes: np.ndarray, ramped: np.ndarray, first: int) -> np.ndarray:
        """Slopes by (e, c) from slopes by decisions. A correction moves both ends of a first-order hold."""
        states, controls = self.layout.states, self.layout.controls
        gathered = np.concatenate([slopes[..., :states], slopes[..., first : first + controls]], axis=-1)
        by_ends = slopes[..., first + controls : first + controls + len(ramped)]
        if len(ramped):
            gathered[..., states + ramped] += by_ends
        if not self.stochastics.ramps:
            return gathered
        by_rise = np.zeros_like(gathered[..., states:])
        by_rise[..., ramped] = by_ends
        return np.concatenate([gathered, by_rise], axis=-1)

    def _transitions(self, linears: list[Linearisation], decisions: np.ndarray) -> list[Transition]:
        return [
            one
            for leg, linear in zip(self.shot.legs, linears, strict=True)
            for one in self._of_leg(leg, linear, decisions)
        ]

    def _of_leg(self, leg: Leg, linear: Linearisation, decisions: np.ndarray) -> list[Transition]:
        grid, layout, mesh, states = leg.grid, self.layout, self.shot.mesh, self.layout.states
        slopes = self._gathered(linear.sensitivities[leg.ends, :states], grid.frame.ramped, grid.frame.size)
        diffusion = (
            np.zeros((len(slopes), states, states))
            if linear.diffusion is None
            else linear.diffusion[leg.ends]
        )
        times = grid.times(decisions, grid.pieces[0], 0.0)
        count, real = len(slopes), self.shot.decisions
        commands, rises = real[grid.controls[:count]], np.zeros((count, layout.controls))
        rises[: grid.count, grid.frame.ramped] = np.diff(real[grid.controls[:, grid.frame.ramped]], axis=0)
        commands[grid.count :] *= grid.on[-1]
        sensing, sensor_noise = self._sensors(leg, times)
        arrivals = self._arrivals(leg)
        jumps, onward = np.eye(states)[None].repeat(count, 0), slopes.copy()
        if grid.stage.jump is not None:
            jump = mesh.compiled.smooth(grid.stage.jump).jacobians(arrivals[-1:])[0]
            jumps[-1], onward[-1] = jump[:, layout.x], jump[:, layout.x] @ slopes[-1]
            onward[-1, :, states:] += np.tile(jump[:, layout.u] * grid.on[-1], 1 + self.stochastics.ramps)
        target = self.stochastics.target
        targets = (
            [None] * len(slopes)
            if target is None
            else mesh.compiled.smooth(target).jacobians(arrivals)[:, :, layout.x]
        )
        return [
            Transition(
                times[k],
                slopes[k],
                diffusion[k],
                jumps[k],
                onward[k],
                commands[k],
                rises[k],
                sensing[k],
                sensor_noise[k],
                targets[k],
                k == grid.count,
            )
            for k in range(len(slopes))
        ]

    def _sensors(self, leg: Leg, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope and the noise of the measurements at the start of each interval."""
        noise, mesh, decisions = self.stochastics, self.shot.mesh, self.shot.decisions
        sensing, variances = (
            np.eye(self.layout.states)[None].repeat(len(times), 0),
            noise.measurement.at(times),
        )
        states = decisions[leg.grid.states[:-1]]
        points = self.layout.points(times.real, states, 0.0, decisions[mesh.variables], mesh.parameters)
        if noise.filtered:
            sensing = mesh.compiled.smooth(noise.sensors.reading).jacobians(points)[:, :, self.layout.x]
        if noise.sensors.sigma is not None:
            sigma = mesh.compiled.kernel(noise.sensors.sigma)(points)
            variances = variances + sigma[:, None] ** 2 * np.eye(sigma.shape[1])
        return np.where(np.isfinite(sensing), sensing, 0), variances

    def _arrivals(self, leg: Leg) -> np.ndarray:
        """The nominal point at the end of each interval, with the controls of the phase's end."""
        grid, mesh, decisions = leg.grid, self.shot.mesh, self.shot.decisions
        last_pieces = np.append(grid.pieces[0][1:], len(grid.slots)) - 1
        times, states = grid.times(decisions, last_pieces, 1.0), decisions[grid.states[1:]]
        controls = decisions[grid.controls[-1]] * grid.on[-1]
        return self.layout.points(times, states, controls, decisions[mesh.variables], mesh.parameters)

    def _propagate(self, transitions: list[Transition]) -> tuple[np.ndarray, list[np.ndarray]]:
        """The gains, and for each phase the joint covariance of (e, c) in each interval."""
        gains = self.policy.gains
        if gains is None:
            gains = np.array(feedback.gains(self.stochastics, transitions, self.control_scales))
        end = self.shot.decisions[self.shot.legs[-1].grid.stage.anchors[-1]]
        return gains, np.split(propagate(self.stochastics, transitions, gains, end).joints, self._splits)


def _turned_by_anchor(leg: Leg, anchor: int) -> Linearisation:
    """A leg's linearisation, carrying its derivative by an anchor that may start or end any interval."""
    tape, linear = leg.tape, leg.tape.linearisation()
    sensitivities, diffusion = linear.sensitivities, linear.diffusion
    for side, column in enumerate(leg.grid.frame.anchor_columns):
        turned = tape.turned(column)
        moves = (leg.grid.anchors[tape.intervals[: tape.count], side] == anchor)[:, None, None]
        sensitivities = np.where(moves, turned.sensitivities, sensitivities)
        if diffusion is not None and turned.diffusion is not None:
            diffusion = np.where(moves, turned.diffusion, diffusion)
    return Linearisation(sensitivities, diffusion)
