"""The box of parameter values: its geometry, its samples, and reading what users pass."""
