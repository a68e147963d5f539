"""The time loop of one solve, which shows each step to the watchers and saves checkpoints."""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

from epifem.analyses.gauges import Snapshot
from epifem.analyses.products import Fields
from epifem.analyses.simulation.watchers.saved import Checkpoints, Saved, SavedPart
from epifem.analyses.simulation.watchers.watcher import Findings, Solve, Step, Watcher
from epifem.arrays import Floats
from epifem.errors import NumericalError
from epifem.fem.system import System
from epifem.solvers.time.stepper import is_reached


class Observer(Protocol):
    """Something outside the analysis, such as a results folder, that is told how a run goes.

    Unlike a `Watcher`, it lasts through all the solves that automatic accuracy makes, is in no
    checkpoint, and adds nothing to the result. It is called on every rank.
    """

    def start(self, system: System, is_candidate: bool, earlier: Sequence[Snapshot]) -> None:
        """Learn that a solve of a `system` begins, or resumes after some `earlier` outputs.

        Outputs are recorded only if the solve `is_candidate`. The last candidate gives the result.
        """

    def step(self, t: float) -> None:
        """Learn that a step has reached the time `t`."""

    def record(self, snapshot: Snapshot, fields: Fields) -> None:
        """Take the numbers (`snapshot`) and the `fields` of an output time."""


class Course:
    """The way of a `solve` to its end, in sight of some `watchers`. Every method is collective."""

    def __init__(self, solve: Solve, watchers: Sequence[Watcher]) -> None:
        self._solve = solve
        self._watchers = watchers
        self._stepper = solve.stepper
        self._system = solve.stepper.system
        self._output_times = solve.study.output.times
        self._end = self._output_times[-1]
        has_outputs = solve.is_shown or solve.problem.has_layer
        self._pending_outputs = deque(self._output_times if has_outputs else (0.0, self._end))

    @property
    def spoilers(self) -> tuple[str, ...]:
        """The watchers' warnings of what has spoilt the solve beyond cure."""
        return tuple(watcher.spoiler for watcher in self._watchers if watcher.spoiler)

    def restore(self, saved: Saved) -> None:
        """Take in all that was `saved` in the checkpoint from whose state the stepper starts."""
        self._stepper.steps = saved.numbers["steps"]
        self._stepper.rival_time = saved.numbers.get("rival_time", 0.0)
        for watcher in self._watchers:
            watcher.restore(saved)
        pending = deque(t for t in self._pending_outputs if not is_reached(t, saved.t))
        if not pending and not is_reached(self._end, saved.last_output_time):
            pending.append(self._end)  # the end has been moved back to the checkpoint's time
        self._pending_outputs = pending

    def follow(self, observers: Sequence[Observer], checkpoints: Checkpoints) -> None:
        """Step to the end, and tell the `observers` of each step.

        The state goes to the `checkpoints` when that is due, at the end, and on a failure.
        """
        self._show_to_watchers(is_advance=False)
        try:
            if not is_reached(self._end, self._stepper.t):
                self._step_to_end(observers, checkpoints)
        except NumericalError as failure:
            if self.spoilers:  # they are the cause, so the usual advice would mislead
                name = self._system.model.origin.name
                opening = f"{name}: the solver failed at t = {self._stepper.t:.6g}."
                failure.args = (" ".join([opening, *self.spoilers]),)
                failure.is_incurable = True
            if checkpoints.keeps:
                self._keep_last_state(failure, checkpoints)
            raise
        if checkpoints.keeps:
            checkpoints.save(self._system.space, self._saved())

    def findings(self, final: Floats) -> Findings:
        """Gather what all the watchers report at the end, where the densities are `final`."""
        reports = [watcher.findings(self._end, final) for watcher in self._watchers]
        warnings = tuple(warning for report in reports for warning in report.warnings)
        return Findings(
            attributes=_disjoint_union(report.attributes for report in reports),
            products=_disjoint_union(report.products for report in reports),
            warnings=self.spoilers + warnings,
        )

    def _step_to_end(self, observers: Sequence[Observer], checkpoints: Checkpoints) -> None:
        """Take all the steps that remain, with a checkpoint after any at which one is due."""
        stepper = self._stepper
        for _ in stepper.advance(self._end, self._output_times):
            self._show_to_watchers(is_advance=True)
            for observer in observers:
                observer.step(stepper.t)
            if stepper.events_are_done and checkpoints.is_due():
                checkpoints.save(self._system.space, self._saved())

    def _show_to_watchers(self, is_advance: bool) -> None:
        """Show the watchers the stepper's state, and each output time that it has passed."""
        stepper, system, pending = self._stepper, self._system, self._pending_outputs
        step = Step(stepper.t, system.densities(stepper.t, stepper.amounts), is_advance)
        for watcher in self._watchers:
            watcher.see_step(step)
        while pending and stepper.has_passed(pending[0]):
            t = pending[0]
            densities = system.densities(t, stepper.at(t))
            for watcher in self._watchers:
                watcher.see_output(t, densities)
            pending.popleft()
        for watcher in self._watchers:
            watcher.finish_step(step)

    def _keep_last_state(self, failure: NumericalError, checkpoints: Checkpoints) -> None:
        """Let the user see the last good state before a failure, and save it with the message."""
        stepper, system = self._stepper, self._system
        if self._solve.is_shown:
            densities = system.densities(stepper.t, stepper.amounts)
            checkpoints.show_failure(stepper.t, self._solve.gauges.fields(stepper.t, densities))
        # A step that is taken and then found too short may hold output times.
        self._show_to_watchers(is_advance=False)
        if stepper.events_are_done:
            checkpoints.save(system.space, self._saved(failure))

    def _saved(self, failure: NumericalError | None = None) -> Saved:
        """Join the stepper's state, any failure and the watchers' parts into one checkpoint."""
        stepper = self._stepper
        numbers: dict[str, Any] = {"steps": stepper.steps}
        if stepper.rival_time:
            numbers["rival_time"] = stepper.rival_time
        if failure is not None:
            numbers["failure"] = str(failure)
        parts = [SavedPart({"amounts": stepper.amounts.reshape(self._system.shape)}, numbers)]
        parts += [watcher.saved() for watcher in self._watchers]
        return Saved(
            t=stepper.t,
            nodal=_disjoint_union(part.nodal for part in parts),
            numbers=_disjoint_union(part.numbers for part in parts),
        )


def _disjoint_union[T](mappings: Iterable[Mapping[str, T]]) -> dict[str, T]:
    """Join what the watchers hand over. A shared key is a bug, which would lose one's value."""
    union: dict[str, T] = {}
    for mapping in mappings:
        shared = union.keys() & mapping.keys()
        assert not shared, f"Two watchers use the keys {sorted(shared)}."
        union.update(mapping)
    return union
