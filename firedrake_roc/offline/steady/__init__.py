"""Training for a steady problem: one snapshot, and one basis vector, in each step."""
