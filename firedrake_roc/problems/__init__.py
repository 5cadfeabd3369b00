"""The three problems of the paper, as finite difference schemes with K intervals a side."""

from firedrake_roc.problems.example import Example
from firedrake_roc.problems.paper import (
    convection_diffusion,
    cubic_reaction_diffusion,
    poisson_boltzmann,
)

__all__ = ["Example", "convection_diffusion", "cubic_reaction_diffusion", "poisson_boltzmann"]
