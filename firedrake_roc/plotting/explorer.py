"""Sliders that solve a model and redraw it."""

import warnings
from typing import Any

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.widgets import Slider
from scipy.spatial import Delaunay

from firedrake_roc.backend.arrays import owned, writable
from firedrake_roc.backend.elements import discontinuous_element
from firedrake_roc.backend.entities import Entities
from firedrake_roc.exceptions import ReducedSolveError, ROCWarning
from firedrake_roc.ranges.tables import scalar_labels
from firedrake_roc.reducer import ROCReducer

_ROW, _PICTURE = 0.3, 4.0  # inches


class _Samples:
    """A field's values at the nodes of each cell, which any element and any shape can give."""

    def __init__(self, field: fd.Function) -> None:
        space = field.function_space()
        mesh, degree = space.mesh(), np.max(space.ufl_element().embedded_superdegree)
        element = discontinuous_element(mesh.ufl_cell(), 1 if degree < 2 else 2, "equispaced")
        self._field = fd.Function(space.collapse() if space.index is not None else space)
        shown = fd.sqrt(fd.inner(self._field, self._field)) if field.ufl_shape else self._field
        self._expression = fd.as_vector([*fd.SpatialCoordinate(mesh), shown])
        self._table = fd.Function(fd.VectorFunctionSpace(mesh, element, dim=len(self._expression)))
        self.cells = Entities(mesh, "cell").nodes(self._table.function_space())
        first = self.of(self._field)[self.cells[0], :-1]
        if first.shape[1] == 1:
            self.cells = self.cells[:, first[:, 0].argsort()]
        else:
            self.cells = self.cells[:, Delaunay(first).simplices].reshape(-1, 3)

    def of(self, field: fd.Function) -> np.ndarray:
        """Return the position and the value, or the length, at each node."""
        writable(self._field)[...] = owned(field)  # a function's result has a mesh of its own
        return owned(self._table.interpolate(self._expression)).copy()


class Explorer:
    """What `explore` returns.

    Attributes
    ----------
    figure
        Matplotlib's figure.
    sliders
        By the parameter's name, and ``"step"`` for a time loop. Those of a parameter with
        ``log=True`` hold its decimal logarithm.
    solution
        The one that is shown, or None if the solve failed.
    """

    def __init__(self, reducer: ROCReducer, function: fd.Function | str | None) -> None:
        trainer = reducer._finished("explore")
        work = trainer.work
        self._reducer, self._script, self._space = reducer, work.script, work.space
        if work.comm.size > 1 or self._script.mesh.geometric_dimension > 2:
            raise NotImplementedError(
                "explore supports meshes in one and two dimensions, on one rank. Save the model "
                "and load it in a serial script, or write reducer.reconstruct() to a VTKFile."
            )
        plain = self._script.plain
        self._name = plain.field_name(function) if plain else None
        self._function = self._script.state_function(function).subfunctions[0]
        self._steps = trainer.model._layout.steps
        with self._script.borrowed():
            self._samples = _Samples(self._function)
        self._ends = trainer.model._data.trained_range
        self._mu = np.clip(self._script.present_parameters(), *self._ends)
        self._free = np.flatnonzero(self._ends[0] < self._ends[1])
        self._lay_out()
        self.solution: Any = None
        self._solve()

    def _lay_out(self) -> None:
        space, steps = self._space, self._steps
        rows = len(self._free) + bool(steps)
        self.figure = plt.figure(figsize=(9, _PICTURE + _ROW * rows), layout="constrained")
        grid = self.figure.add_gridspec(
            1 + rows, 2, height_ratios=[_PICTURE] + [_ROW] * rows, width_ratios=[2, 1]
        )
        self._ax: Any = self.figure.add_subplot(grid[0, 0])
        self._side = self.figure.add_subplot(grid[0, 1])
        self._colours = ScalarMappable()
        if self._script.mesh.geometric_dimension == 2:
            self.figure.colorbar(self._colours, ax=self._ax, shrink=0.8)
        self.sliders: dict[str, Slider] = {}
        axes = (self.figure.add_subplot(grid[1 + row, :]) for row in range(rows))
        for k in self._free:
            marks = np.append(self._ends[:, k], self._mu[k])
            low, high, now = np.log10(marks) if space.log[k] else marks
            slider = Slider(next(axes), space.labels[k], low, high, valinit=now)
            self.sliders[space.labels[k]] = slider
            slider.on_changed(lambda _: self._solve())
        if steps:
            self._step = Slider(next(axes), "step", 0, steps, valinit=steps, valstep=1)
            self.sliders.setdefault("step", self._step)
            self._step.on_changed(lambda _: self._draw())
        # Matplotlib holds its callbacks weakly, and a caller need not keep the result.
        self.figure.explorer = self  # type: ignore[attr-defined]

    def _solve(self) -> None:
        for k in self._free:
            slider = self.sliders[self._space.labels[k]]
            value = 10**slider.val if self._space.log[k] else slider.val
            self._mu[k] = np.clip(value, *self._ends[:, k])
            slider.valtext.set_text(f"{self._mu[k]:.4g}")
        try:
            model, p = self._reducer._finished("explore").model, self._space.parameters.dimension
            held = self._space.inputs.as_mapping(self._mu[p:])
            inputs = {name: [value] * self._steps for name, value in held.items()}
            self.solution = model.solve(self._mu[:p].copy(), inputs=inputs or None)
        except ReducedSolveError as error:
            self.solution, self._failure = None, str(error)
        self._draw()

    def _draw(self) -> None:
        for artist in (*self._ax.collections, *self._ax.lines):
            artist.remove()
        self._side.clear()
        self._side.set_axis_off()
        if self.solution is None:
            self._ax.set_title(self._failure, wrap=True, fontsize="small")
        else:
            step = int(self._step.val) if self._steps else 0
            self._ax.set_title(f"estimated error {self.solution.error_estimate:.1e}")
            self._draw_field(step)
            self._draw_outputs(step)
        self.figure.canvas.draw_idle()

    def _draw_field(self, step: int) -> None:
        field = self._reducer.reconstruct(self.solution, step, self._name or self._function)
        with self._script.borrowed():
            self._script.assign(self._mu)
            *x, values = self._samples.of(field.subfunctions[0]).T
        cells = self._samples.cells
        if len(x) == 1:
            gaps = [(0, 0), (0, 1)]
            ends = (np.pad(a[cells], gaps, constant_values=np.nan).ravel() for a in (*x, values))
            self._ax.plot(*ends, "C0")
            return
        self._colours.set_clim(values.min(), values.max())
        self._ax.tripcolor(*x, cells, values, shading="gouraud", norm=self._colours.norm)
        self._ax.set_aspect("equal")

    def _draw_outputs(self, step: int) -> None:
        outputs, errors = self.solution.outputs, self.solution.output_error_estimates
        if not self._steps:
            lines = [
                f"{scalar_labels(name, np.shape(value))[-1]} = {np.ravel(value)[-1]:.6g} "
                f"± {np.max(errors[name]):.1e}"
                for name, value in outputs.items()
                if np.size(value)
            ]
            self._side.text(0, 0.5, "\n".join(lines), va="center", parse_math=False)
        elif outputs:
            self._side.set_axis_on()
            for name, values in outputs.items():
                for index, text in zip(
                    np.ndindex(values.shape[1:]), scalar_labels(name, values.shape[1:])
                ):
                    curve, error = values[:, *index], np.asarray(errors[name])[index]
                    self._side.plot(
                        curve,
                        "-o",
                        markevery=[step],
                        label=f"{text} = {curve[step]:.6g} ± {error:.1e}",
                    )
            self._side.set_xlabel("step")
            self._side.legend(fontsize="small")


def explore(reducer: ROCReducer, function: fd.Function | str | None = None) -> Explorer:
    """Draw the field, the outputs and the estimate, with a slider for each parameter and the step.

    Call ``plt.show()`` afterwards. In Jupyter, run ``%matplotlib widget`` first.

    Parameters
    ----------
    reducer
        A trained reducer, on one rank. Its script is left as it is.
    function
        As for `ROCReducer.reconstruct`. A mixed Function shows its first field, and a vector its
        length.

    Returns
    -------
    Explorer
        With the `figure`, the `sliders` and the `solution` that is shown.
    """
    explorer = Explorer(reducer, function)
    if "inline" in plt.get_backend():
        warnings.warn(
            "Sliders cannot move in an inline picture. Install ipympl, and run "
            "%matplotlib widget first.",
            ROCWarning,
            stacklevel=2,
        )
    return explorer
