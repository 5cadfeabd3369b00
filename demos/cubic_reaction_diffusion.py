"""Reduce the cubic reaction-diffusion equation, on the paper's parameter sets."""

from summary import options, reduce_and_report

from firedrake_roc.problems import cubic_reaction_diffusion

reduce_and_report(cubic_reaction_diffusion(options.K), "cubic_reaction_diffusion.png")
