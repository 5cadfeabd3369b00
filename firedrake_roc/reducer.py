"""The front of the package."""

import os
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import petsctools

from firedrake_roc.backend.parallel import same_everywhere
from firedrake_roc.backend.solvers import problem_of
from firedrake_roc.backend.version import explained
from firedrake_roc.exceptions import ReducedSolveError, ROCWarning
from firedrake_roc.files import storage
from firedrake_roc.files.atomic import check_destination
from firedrake_roc.offline import training, validation
from firedrake_roc.offline.state import Status, Step
from firedrake_roc.offline.workspace import Workspace
from firedrake_roc.online.model import ReducedModel
from firedrake_roc.online.solution import ReducedSolution
from firedrake_roc.parameters import Parameter
from firedrake_roc.ranges.reading import parse, parse_set
from firedrake_roc.sampling.equations import Equations
from firedrake_roc.statement.problem import ParametrizedProblem
from firedrake_roc.statement.staleness import Watch
from firedrake_roc.truth.setup import make_solver
from firedrake_roc.truth.solver import TruthSolver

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


class ROCReducer:
    """Builds a reduced model of a parametrized problem by reduced over-collocation.

    All methods are collective over the mesh's communicator.

    Parameters
    ----------
    problem
        A linear or nonlinear variational problem, or a solver, which is used as configured.
    parameters
        The coefficients that vary, by name.
    outputs
        Quantities to compute online, by name: UFL 0-forms, or `PointValue` objects.
    solver_parameters, **solver_options
        As for Firedrake's solver: ``nullspace``, ``options_prefix``, ``appctx`` and so on.

    Examples
    --------
    >>> from firedrake import *
    >>> V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
    >>> u, v, k = Function(V), TestFunction(V), Constant(1.0)
    >>> F = (inner(grad(u), grad(v)) + k * u**3 * v - 10 * v) * dx
    >>> problem = NonlinearVariationalProblem(F, u, DirichletBC(V, 0, "on_boundary"))
    >>> reducer = ROCReducer(problem, {"k": Parameter(k, 0, 10)})
    >>> model = reducer.train(tol=1e-4, progress=False)
    >>> reducer.solve({"k": 2.5}).error_estimate < 1e-4
    True
    """

    @explained()
    def __init__(
        self,
        problem: fd.NonlinearVariationalProblem | fd.NonlinearVariationalSolver,
        parameters: Mapping[str, Parameter],
        *,
        outputs: Mapping[str, Any] | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        **solver_options: Any,
    ) -> None:
        petsctools.cite("Chen2019ROC")
        self._problem = ParametrizedProblem(problem_of(problem), parameters, outputs)
        self._solver = make_solver(problem, solver_parameters, solver_options)
        self._work: Workspace | None = None
        self._watch = Watch(self._problem)
        self._stop_reason: str | None = None

    @property
    def model(self) -> ReducedModel | None:
        """The model as trained so far, or None. Reading it is not collective."""
        return self._work.model if self._work and self._work.state.size else None

    @property
    def history(self) -> tuple[Step, ...]:
        """One record for each basis vector."""
        return self._work.state.history if self._work else ()

    @property
    def stop_reason(self) -> str | None:
        """Why the last call of `train` ended, in words."""
        return self._stop_reason

    @property
    def failed_parameters(self) -> list[dict[str, Any]]:
        """The training parameters that were skipped because the truth solve diverged."""
        if self._work is None:
            return []
        state = self._work.state
        failed = state.training_set[state.status == Status.FAILED]
        return [self._problem.space.as_mapping(mu) for mu in failed]

    def _trained(self, action: str) -> Workspace:
        if self._work is None or not self._work.state.size:
            raise RuntimeError(f"There is no model to {action} yet. Call train() or load() first.")
        self._watch.check()
        return self._work

    def _new_workspace(self) -> tuple[Workspace, Watch]:
        self._problem.check()
        return Workspace(Equations(self._problem)), Watch(self._problem)

    def _truth(self, work: Workspace) -> TruthSolver:
        return TruthSolver(work.equations, self._solver, self._watch)

    def _test_points(self, test_set: Any) -> np.ndarray:
        # With a seed that training is unlikely to have used.
        read = partial(parse_set, self._problem.space, test_set, "test set", 2**31)
        return same_everywhere(self._problem.comm, "the test set", read)

    def _training_points(self, training_set: Any, seed: int) -> np.ndarray:
        space = self._problem.space
        if training_set is None and self.history:
            return np.zeros((0, space.dimension))
        if training_set is None:
            training_set = {1: 128, 2: 512}.get(space.dimension, 1024)
        points = same_everywhere(
            self._problem.comm,
            "the training set",
            lambda: parse_set(space, training_set, "training set", seed),
        )
        if outside := space.first_outside(points):
            warnings.warn(
                f"The training parameter {outside} lies outside the declared range. It is used "
                "all the same; widen the Parameter's range if that is what you mean.",
                ROCWarning,
                stacklevel=3,
            )
        return points

    @explained()
    @fd.PETSc.Log.EventDecorator("ROCTrain")
    def train(
        self,
        training_set: Any = None,
        *,
        max_size: int | None = None,
        tol: float | None = None,
        indicator: str = "r2",
        seed: int = 0,
        progress: bool = True,
        checkpoint: str | os.PathLike | None = None,
    ) -> ReducedModel:
        """Build the model, or extend it. u, the parameters and the solver are left as they were.

        Parameters
        ----------
        training_set
            A (count, p) array-like, a list of mappings, or a count to sample. The default is a
            space-filling sample with the corners. A later call adds to the earlier set.
        max_size
            The largest basis size, counting the vectors already there. The default is 100.
        tol
            The relative error in the max norm at which to stop; 0 runs to `max_size`.
            The default is 0 if `max_size` is given, and 1e-6 if not.
        indicator
            What chooses the next parameter: ``"r2"``, ``"l1"`` or ``"residual"``.
        seed
            For the first parameter, and for sampling.
        progress
            Whether to print a line for each truth solve.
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
        problem, comm = self._problem, self._problem.comm
        options = training.Options.checked(comm, max_size, tol, indicator, seed, progress)
        if checkpoint is not None and check_destination(comm, checkpoint):
            if not self.history:
                self.load(checkpoint)
        points = self._training_points(training_set, options.seed)
        with problem.borrowed():
            if not self.history:
                self._work, self._watch = self._new_workspace()
            work = self._trained("extend") if self.history else self._work
            assert work is not None
            save = None if checkpoint is None else partial(storage.save, work, checkpoint)
            self._stop_reason = "training was interrupted"
            outcome = training.train(work, self._truth(work).solve, points, options, save)
        self._stop_reason = outcome.stop_reason
        for message in outcome.concerns:
            warnings.warn(message, ROCWarning, stacklevel=3)
        return work.model

    def solve(self, mu: Any = None, *, gradients: bool = False) -> ReducedSolution:
        """Solve online and fill u, in place of ``solver.solve()``.

        Parameters
        ----------
        mu
            One parameter value, which is then assigned. The default is the present one.
        gradients
            As for `ReducedModel.solve`.

        Raises
        ------
        firedrake.ConvergenceError
            If the reduced solve fails. Then neither u nor the parameters change.
        RuntimeError
            If anything but a parameter has changed since training.
        """
        work, problem = self._trained("solve with"), self._problem
        if not work.is_complete:  # an exception ended training on several ranks
            with problem.borrowed():
                training.finish(work)
        model = work.model
        point = same_everywhere(
            problem.comm,
            "mu",
            lambda: parse(problem.space, problem.present_parameters() if mu is None else mu),
        )
        if point.size != problem.space.dimension:
            raise ValueError(
                "reducer.solve takes one parameter value. Give a batch to model.solve."
            )
        try:
            solution = model.solve(point.ravel(), gradients=gradients)
        except ReducedSolveError as error:
            raise fd.ConvergenceError(str(error)) from None
        if mu is not None:
            problem.assign(point.ravel())
        work.fill(problem.u, solution.coefficients, point.ravel())
        return solution

    def reconstruct(self, solution: ReducedSolution) -> fd.Function:
        """Return a new Function from one solution of this reducer's model, or of a truncation."""
        work = self._trained("reconstruct from")
        if not isinstance(solution, ReducedSolution):
            raise TypeError(f"reconstruct takes the result of a solve, not {solution!r:.80}.")
        coefficients, mu = solution.coefficients, solution.parameters
        if coefficients.ndim > 1:
            raise ValueError("reconstruct takes one solution, not a batch. Pass batch[i].")
        if not solution.converged:
            raise ValueError("This reduced solve failed, so there is no field to reconstruct.")
        if solution._layout.lineage not in [stage.lineage for stage in work.state.stages]:
            raise ValueError("This solution belongs to another basis. Solve with reducer.model.")
        same_everywhere(self._problem.comm, "the solution's parameters", lambda: mu)
        function = fd.Function(self._problem.u.function_space(), name=self._problem.u.name())
        work.fill(function, coefficients, mu)
        return function

    def validate(self, test_set: Any, *, by_field: bool = False) -> np.ndarray:
        """Return the true error E(n) for n = 1, ..., N, at the cost of a truth solve a point.

        E(n) is the largest nodal error over the set, divided by the largest nodal value.

        Parameters
        ----------
        test_set
            Given as a training set is.
        by_field
            Whether to return an (N, fields) array, in place of the worst field's errors.
        """
        work, points = self._trained("validate"), self._test_points(test_set)
        with self._problem.borrowed():
            snapshots = validation.truth_solutions(work, self._truth(work).solve, points)
            errors = validation.relative_errors(work, points, (s.vector for s in snapshots))
        return errors if by_field else errors.max(axis=1)

    def save(self, path: str | os.PathLike) -> None:
        """Write the model and the state of its training to one HDF5 file, atomically."""
        work = self._trained("save")
        with self._problem.borrowed():
            storage.save(work, path)

    @explained()
    def load(self, path: str | os.PathLike) -> ReducedModel:
        """Read a file that was saved for the same problem, on any number of ranks.

        Raises
        ------
        ValueError
            If the file is damaged, too new, or for another problem. The reducer is unchanged.
        """
        with self._problem.borrowed():
            work, watch = self._new_workspace()
            storage.load(work, path)
            training.complete(work)
        self._work, self._watch, self._stop_reason = work, watch, None
        return work.model
