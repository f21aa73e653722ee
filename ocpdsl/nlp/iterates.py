"""Follow IPOPT's iterates: report them, keep the best, and stop the solve."""

import numpy as np

from ocpdsl.nlp.smooth_form import SmoothForm
from ocpdsl.transcription.monitor import Monitor

RUNAWAY = 1e6  # a scaled step from which no solve comes back
_MET = 1e-8  # a scaled violation below which iterates compare by cost
_BRIEF, _PATIENCE = 66, 15  # iterations of a trial, and then to find a feasible or better iterate in


class Iterates:
    def __init__(self, form: SmoothForm, monitor: Monitor) -> None:
        self._form, self._monitor = form, monitor
        self._latest = self.best = np.zeros(form.lifting.size)  # steps
        self._merit, self._left = (np.inf, np.inf), _BRIEF

    def on_trial(self, variables: np.ndarray, objective: float, constraints: np.ndarray) -> bool:
        """The same, for a start that is given up once it stops making progress."""
        self._left -= 1
        return self(variables, objective, constraints) or self._left < 0

    def __call__(self, variables: np.ndarray, objective: float, constraints: np.ndarray) -> bool:
        form, program, step = self._form, self._form.program, variables[self._form.step]
        change, self._latest = float(np.abs(step - self._latest).max(initial=0)), step
        if change > 0:
            cost, violation = form.progress(variables, objective, constraints)
            if (merit := (max(violation, _MET), cost)) <= self._merit:
                self._merit, self.best = merit, step
            if merit <= self._merit or violation < _MET:
                self._left = max(self._left, _PATIENCE)
            cost *= program.mesh.compiled.sign * program.row_scales[0]
            self._monitor.note(
                float(cost), violation, change, program.mesh.intervals, sum(map(len, program.sites))
            )
        return bool(self._monitor.reason_to_stop) or bool(np.abs(step).max(initial=0) > RUNAWAY)
