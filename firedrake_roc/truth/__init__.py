"""Full solves with the user's own solver, and their recovery from divergence."""
