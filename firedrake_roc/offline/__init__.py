"""Training: the greedy choice of parameters and points, and the calibration of the estimate."""
