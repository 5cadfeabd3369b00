"""The front of the package."""

import operator
import os
import warnings
import zlib
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
from pyadjoint import annotate_tape

from firedrake_roc.backend.dofs import new_function
from firedrake_roc.backend.parallel import same_everywhere
from firedrake_roc.backend.version import explained
from firedrake_roc.exceptions import ReducedSolveError, ROCWarning
from firedrake_roc.files import storage
from firedrake_roc.files.atomic import check_destination
from firedrake_roc.offline.goal import Goal
from firedrake_roc.offline.training import Trainer
from firedrake_roc.offline.validation import (
    errors_by_size,
    errors_of_results,
    test_points,
    truth_solution,
)
from firedrake_roc.online.model import ReducedModel
from firedrake_roc.online.solution import ReducedSolution
from firedrake_roc.parameters import Parameter, Range
from firedrake_roc.ranges.reading import parse
from firedrake_roc.ranges.space import ParameterSpace
from firedrake_roc.ranges.tables import signals_by_name
from firedrake_roc.reduction.reconstruction import Reconstruction
from firedrake_roc.reduction.state import Step
from firedrake_roc.reduction.training_set import Status
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.script.checks import read_script
from firedrake_roc.script.given import Given
from firedrake_roc.statement.refusals import refuse
from firedrake_roc.steering.checks import NewWay
from firedrake_roc.taping.block import leave_on_tape
from firedrake_roc.time_loop import TimeLoop

petsctools.add_citation(
    "Chen2019ROC",
    """
@Misc{Chen2019ROC,
  author = {Yanlai Chen and Sigal Gottlieb and Lijie Ji and Yvon Maday and Zhenli Xu},
  title = {{L1-ROC} and {R2-ROC}: {L1}- and {R2}-based Reduced Over-Collocation methods
           for parametrized nonlinear partial differential equations},
  year = 2019,
  archiveprefix = {arXiv},
  eprint = {1906.07349},
}
""",
)


_ONE_VALUE = (
    "reducer.solve takes one parameter value, and makes one run. Give a batch to model.solve."
)


def _summary(space: ParameterSpace, inputs: Any, steps: Any, start: Any) -> str:
    """Return a text that differs between ranks if the arguments of their runs do."""
    arrays = signals_by_name(inputs, space.inputs.named_shapes, space.parameters.names)
    arrays += [start._carry()] if isinstance(start, ReducedSolution) else []
    return repr([steps, *(zlib.crc32(array.tobytes()) for array in arrays)])


def _save(trainer: Trainer, path: str | os.PathLike) -> None:
    storage.save(trainer.work, path)


def _copied(entries: Any) -> Any:
    return dict(entries) if isinstance(entries, Mapping) else entries


class ROCReducer:
    """Builds a reduced model of a parametrized problem by over-collocation or projection.

    All methods are collective over the mesh's communicator.

    Parameters
    ----------
    problem
        A function that takes plain numbers by keyword, and returns or yields its results: numbers,
        lists, arrays and Functions. It is called now, and for each truth run.
        Or a linear or nonlinear variational problem, or a solver, which is used as configured.
        Or a function without arguments that runs your simulation, and yields at step 0 and after
        each pass. Without ``yield`` it is steady. Or a `TimeLoop`.
    parameters
        What varies, by name: for the first kind a `Range` or a pair, and else a `Parameter`.
    outputs
        Quantities to compute online, by name: UFL 0-forms, or `PointValue` objects.
    inputs
        Likewise, what gets a new value before each pass of a loop, known only at run time.
        With some, `parameters` may be empty.
    coordinates
        Where the parameters move each node: a UFL expression of ``SpatialCoordinate``, fixed
        Functions and parameters, read on the mesh as it stands now.
    solver_parameters, **solver_options
        As for Firedrake's solver: ``nullspace``, ``options_prefix``, ``appctx`` and so on.

    Examples
    --------
    >>> from firedrake import *
    >>> def simulate(k):
    ...     V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
    ...     u, v = Function(V), TestFunction(V)
    ...     F = (inner(grad(u), grad(v)) + k * u**3 * v - 10 * v) * dx
    ...     solve(F == 0, u, DirichletBC(V, 0, "on_boundary"))
    ...     return {"size": norm(u)}
    >>> model = ROCReducer(simulate, {"k": (0, 10)}).train(tol=1e-4, progress=False)
    >>> print(abs(model.solve({"k": 2.5}).outputs["size"] - simulate(2.5)["size"]) < 1e-4)
    True
    """

    @explained()
    def __init__(
        self,
        problem: Any,
        parameters: Mapping[str, Parameter | Range | tuple],
        *,
        outputs: Mapping[str, Any] | None = None,
        inputs: Mapping[str, Parameter | Range | tuple] | None = None,
        coordinates: Any = None,
        solver_parameters: Mapping[str, Any] | None = None,
        **solver_options: Any,
    ) -> None:
        petsctools.cite("Chen2019ROC")
        parameters, outputs = _copied(parameters), _copied(outputs)
        if solver_parameters is not None:
            solver_options["solver_parameters"] = solver_parameters
        problem = problem._loop if isinstance(problem, TimeLoop) else problem
        self._given = Given(problem, parameters, outputs, inputs, coordinates, solver_options)
        # This checks it now. Training reads it again, as the script may have changed by then.
        self._comm = read_script(self._given).comm
        self._trainer: Trainer | None = None
        self._stop_reason: str | None = None

    @property
    def _work(self) -> Workspace | None:
        return self._trainer.work if self._trainer else None

    @property
    def model(self) -> ReducedModel | None:
        """The model as trained so far, or None. Reading it is not collective."""
        return self._trainer.model if self._trainer and self.history else None

    @property
    def history(self) -> tuple[Step, ...]:
        """One record for each snapshot, or for each truth run of a loop."""
        return self._work.state.history if self._work else ()

    @property
    def stop_reason(self) -> str | None:
        """Why the last call of `train` ended, in words."""
        return self._stop_reason

    @property
    def failed_parameters(self) -> list[dict[str, Any]]:
        """The training parameters that were skipped because the truth solve failed."""
        if self._work is None:
            return []
        training = self._work.state.training
        return [
            training.space.parameters.as_mapping(mu)
            for mu in training.points[training.status == Status.FAILED]
        ]

    def _trained(self, action: str) -> Trainer:
        if self._trainer is None or not self.history:
            raise RuntimeError(f"There is no model to {action} yet. Call train() or load() first.")
        self._trainer.watch.check()
        return self._trainer

    def _finished(self, action: str) -> Trainer:
        trainer = self._trained(action)
        if not trainer.is_finished:  # an exception ended training on several ranks
            with trainer.work.script.borrowed():
                trainer.finish()
        return trainer

    def _new_trainer(self, saved: storage.Contents | None = None) -> Trainer:
        if saved is None:
            return Trainer(read_script(self._given, True))
        # The inputs' Constants hold the last run's values by now.
        held = tuple(saved.description.get("inputs", ()))
        held = held if len(held) == len(self._given.held_inputs) else ()
        return Trainer(read_script(self._given, True, saved.conventions, held))

    @explained()
    @fd.PETSc.Log.EventDecorator("ROCTrain")
    def train(
        self,
        training_set: Any = None,
        *,
        max_size: int | None = None,
        max_bases: int = 1,
        tol: float | Mapping[str, float] | None = None,
        indicator: str = "r2",
        method: str = "auto",
        snapshots: Iterable[tuple[Any, fd.Function]] | None = None,
        inputs: Any = None,
        seed: int = 0,
        progress: bool = True,
        checkpoint: str | os.PathLike | None = None,
    ) -> ReducedModel:
        """Build the model, or extend it. The script and its solvers are left as they were.

        Parameters
        ----------
        training_set
            A (count, p) array-like, a table, a list of mappings, or a count to sample. The default
            is a space-filling sample with the corners. A later call adds to the earlier set.
        max_size
            The largest basis size, counting the vectors already there. The default is 100.
        max_bases
            How many bases of `max_size` there may be, if one does not reach `tol`. A steady model
            picks one by the parameters, and a loop by its state.
        tol
            The relative error in the max norm at which to stop; 0 runs to `max_size`.
            Or a mapping from the names of outputs to their errors, in their own units.
            The default is 0 if `max_size` or `snapshots` is given, and 1e-6 if not.
        indicator
            What chooses the next parameter: ``"r2"``, ``"l1"`` or ``"residual"``.
        method
            ``"collocation"``, ``"projection"``, or ``"auto"``, which collocates finite differences,
            projects the rest, and changes if true errors show another method to be better.
        snapshots
            Pairs ``(mu, Function)`` of solutions to train from, in place of truth solves.
        inputs
            A list of signals that you expect, each as for `ReducedModel.solve`. They join the
            generated ones, among which training chooses.
        seed
            For the first parameter, and for sampling.
        progress
            Whether to print a line for each truth solve, and every few seconds of a long fit.
        checkpoint
            A file that is saved after each step. An untrained reducer resumes from it.

        Returns
        -------
        ReducedModel
            Also kept as `model`, even after Ctrl-C or an exception.

        Warns
        -----
        ROCWarning
            If `tol` is missed, truth solves fail, or the error is far above the projection error.
        """
        tol = 0 if tol is None and snapshots is not None else tol
        options = max_size, tol, indicator, method, seed, max_bases
        read_goal = partial(Goal.checked, self._given.outputs or (), *options)
        same_everywhere(self._comm, "the options of train", lambda: repr(read_goal()))
        goal = read_goal()
        if checkpoint is not None and check_destination(self._comm, checkpoint):
            if not self.history:
                self.load(checkpoint)
        trainer = self._trained("extend") if self.history else self._new_trainer()
        supplied = None if snapshots is None else trainer.supplied(snapshots)
        points = trainer.training_points(training_set, supplied, goal)
        while True:
            expected = trainer.expected(inputs, goal.seed)
            save = None if checkpoint is None else partial(_save, trainer, checkpoint)
            self._trainer, self._stop_reason = trainer, "training was interrupted"
            known = trainer.work.state.training.points
            try:
                with trainer.work.script.borrowed():
                    self._stop_reason, concerns = trainer.train(
                        points, expected, goal, supplied, progress, save
                    )
                break
            except NewWay as way:
                if progress:
                    fd.PETSc.Sys.Print(
                        "The function has taken a new way, so training begins anew.",
                        comm=self._comm,
                    )
                self._given.learn(trainer.work.script.plain.recorded, way)  # type: ignore[union-attr]
                trainer, points = self._new_trainer(), np.vstack([known, points])
        for message in concerns:
            warnings.warn(message, ROCWarning, stacklevel=4)
        return trainer.model

    def solve(
        self,
        mu: Any = None,
        *,
        gradients: bool = False,
        inputs: Any = None,
        steps: int | None = None,
        start: ReducedSolution | None = None,
    ) -> ReducedSolution:
        """Solve online and fill u, in place of ``solver.solve()`` or of the whole loop.

        A shape moves the mesh. A loop's Functions and Constants are left as at its end. While
        pyadjoint annotates, the solve is recorded, and parameters that are "R" Functions can be
        controls.

        Parameters
        ----------
        mu
            One parameter value, which is then assigned. The default is the present one.
        gradients, inputs, steps, start
            As for `ReducedModel.solve`, for one run.

        Returns
        -------
        ReducedSolution
            With the outputs and the error estimates.

        Raises
        ------
        firedrake.ConvergenceError
            If the reduced solve fails. Then neither u nor the parameters change.
        RuntimeError
            If anything but a parameter has changed since training.
        """
        trainer = self._finished("solve with")
        work = trainer.work
        space = work.space.parameters
        if work.script.plain and mu is None and space.dimension:
            raise ValueError("A function of plain numbers has no present parameters. Give mu.")
        if work.script.plain and annotate_tape():
            raise refuse("a function of plain numbers on pyadjoint's tape", "Use model.adjoint.")
        given = work.script.present_parameters()[: space.dimension] if mu is None else mu
        point = same_everywhere(work.comm, "mu", lambda: parse(space, given))
        if point.size != space.dimension or point.ndim > 1 + bool(point.size):
            raise ValueError(_ONE_VALUE)
        run = {"inputs": inputs, "steps": steps, "start": start}
        if any(value is not None for value in run.values()):
            same_everywhere(
                work.comm, "inputs, steps or start", partial(_summary, work.space, **run)
            )
        trainer.watch.check_start()
        work.script.check_shape(point.ravel())
        try:
            solution = trainer.model.solve(point.ravel(), gradients=gradients, **run)
        except ReducedSolveError as error:
            raise fd.ConvergenceError(str(error)) from None
        if solution.parameters.ndim > 1:
            raise ValueError(_ONE_VALUE)
        if annotate_tape():
            return leave_on_tape(work, trainer.model, solution, mu, run)
        if not work.script.plain:
            Reconstruction(work, trainer.model, solution).leave()
        return solution

    def reconstruct(
        self, solution: ReducedSolution, step: int = -1, function: fd.Function | str | None = None
    ) -> fd.Function:
        """Return a new Function from one solution of this reducer's model, or of a truncation.

        Parameters
        ----------
        solution
            The result of a solve. The mesh is not moved to its shape.
        step
            For a time loop, one of the recorded steps. Negative ones count from the loop's end.
        function
            Which of the script's Functions. The default is the last that is solved for or assigned.
            For a function of plain numbers it is a result's name, and the mesh has the shape.

        Returns
        -------
        firedrake.Function
            In the space of `function`, with exact Dirichlet values.
        """
        trainer = self._trained("reconstruct from")
        work = trainer.work
        if not isinstance(solution, ReducedSolution):
            raise TypeError(f"reconstruct takes the result of a solve, not {solution!r:.80}.")
        if solution.parameters.ndim > 1:
            raise ValueError("reconstruct takes one solution, not a batch. Pass batch[i].")
        if not solution.converged:
            raise ValueError("This reduced solve failed, so there is no field to reconstruct.")
        smaller = [] if work.state.bases else [each.lineage for each in work.state.truncations]
        if solution._layout.lineage not in [trainer.model._layout.lineage, *smaller]:
            raise ValueError("This solution belongs to another basis. Solve with reducer.model.")
        asked = [
            *solution.parameters,
            *solution._last_values(work.space.dimension),
            solution._step_number(operator.index(step)),
        ]
        same_everywhere(work.comm, "the solution's parameters, or the step", lambda: asked)
        reconstruction, step = Reconstruction(work, trainer.model, solution), int(asked[-1])
        if plain := work.script.plain:
            result = reconstruction.result(plain.field_name(function), step)
            return reconstruction.in_shape(result) if work.script.shape else result
        source = work.script.state_function(function)
        target = new_function(source)
        reconstruction.fill(step, source, target)
        return target

    def validate(self, test_set: Any, *, by_field: bool = False) -> np.ndarray:
        """Return the true error E(n) for n = 1, ..., N, at the cost of a truth solve a point.

        E(n) is the largest nodal error over the set, divided by the largest nodal value in the
        range, as far as training and the set have shown it. That is the scale of `tol`.
        For a time loop, both are taken over all steps. A function of plain numbers is called with
        nothing wrapped, and each of its results counts as a field.

        Parameters
        ----------
        test_set
            Given as a training set is.
        by_field
            Whether to return the errors of each field, in place of the worst field's.

        Returns
        -------
        numpy.ndarray
            Of shape (N,), or (N, fields).
        """
        trainer = self._trained("validate")
        work, kind, points = trainer.work, trainer.kind, test_points(trainer.work, test_set)
        with work.script.borrowed():
            if work.script.plain:
                errors = errors_of_results(work, self._finished("validate").model, points)
            else:
                truth = kind.truth(work)
                truths = (truth_solution(kind, work, truth, mu) for mu in points)
                errors = errors_by_size(work, points, truths)
        return errors if by_field else errors.max(axis=1)

    def save(self, path: str | os.PathLike) -> None:
        """Write the model and the state of its training to one HDF5 file, atomically.

        Parameters
        ----------
        path
            The file. One that exists is replaced once the new one is whole.
        """
        work = self._trained("save").work
        with work.script.borrowed():
            storage.save(work, path)

    @explained()
    def load(self, path: str | os.PathLike) -> ReducedModel:
        """Read a file that was saved for the same problem, on any number of ranks.

        Parameters
        ----------
        path
            A file from `save`, of this release or an earlier one.

        Returns
        -------
        ReducedModel
            Also kept as `model`. It has this reducer's outputs.

        Raises
        ------
        ValueError
            If the file is damaged, too new, or for another problem. The reducer is unchanged.
        """
        contents = storage.read(self._comm, path)
        trainer = self._new_trainer(contents)
        with trainer.work.script.borrowed():
            trainer.work = storage.load(trainer.kind, trainer.work, contents)
            trainer.finish(is_loaded=True)
        self._trainer, self._stop_reason = trainer, None
        return trainer.model
