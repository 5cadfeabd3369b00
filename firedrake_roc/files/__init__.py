"""The saved file: its format, its safe writing, and the checks that it fits the problem."""
