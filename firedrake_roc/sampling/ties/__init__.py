"""Fixed conditions that round-off decides, as ``x + y < 1`` at a quadrature point on that line.

The outcome of such a *tie* depends on how a kernel was compiled, and differs even among Firedrake's
own. So our kernels read it as data, which is fitted to what the user's own form assembles to.
"""
