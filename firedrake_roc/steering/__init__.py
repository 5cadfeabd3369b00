"""A function that Python steers by the state: inner iterations, adaptive steps and branches."""
