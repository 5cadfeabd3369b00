"""A script as a program: passes of operations, and the values that flow between them."""
