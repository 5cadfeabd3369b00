"""Reduce the Poisson-Boltzmann equation, on the paper's parameter sets."""

from summary import options, reduce_and_report

from firedrake_roc.problems import poisson_boltzmann

reduce_and_report(poisson_boltzmann(options.K), "poisson_boltzmann.png")
