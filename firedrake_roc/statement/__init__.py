"""The UFL of a script in normal form: problems, sums, outputs and shapes."""
