"""The user's script, ready to compile: its problems, slots and clocks, and whether it is stale."""
