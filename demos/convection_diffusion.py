"""Reduce the nonlinear convection-diffusion equation, on the paper's parameter sets."""

from summary import options, reduce_and_report

from firedrake_roc.problems import convection_diffusion

reduce_and_report(convection_diffusion(options.K), "convection_diffusion.png")
