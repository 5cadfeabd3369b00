"""Training for a time loop: one run in each step, and the POD of all runs as the basis."""
