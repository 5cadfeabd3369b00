"""The paper's problems, as finite difference schemes with K intervals a side."""

from firedrake_roc.problems.charging import poisson_nernst_planck
from firedrake_roc.problems.example import Example
from firedrake_roc.problems.paper import (
    convection_diffusion,
    cubic_reaction_diffusion,
    poisson_boltzmann,
)

__all__ = [
    "Example",
    "convection_diffusion",
    "cubic_reaction_diffusion",
    "poisson_boltzmann",
    "poisson_nernst_planck",
]
