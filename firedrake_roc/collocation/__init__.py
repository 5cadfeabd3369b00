"""From a UFL form, a basis and chosen rows to the arrays and C kernels of the online model."""
