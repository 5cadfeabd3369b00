"""Pictures of a training run, and sliders for a model. They need the ``plot`` extra."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("firedrake_roc.plotting needs matplotlib: pip install matplotlib") from error

from firedrake_roc.plotting.explorer import explore
from firedrake_roc.plotting.training import plot_convergence, plot_parameters, plot_points

__all__ = ["explore", "plot_convergence", "plot_parameters", "plot_points"]
