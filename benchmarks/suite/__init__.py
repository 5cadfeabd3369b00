"""Ordinary Firedrake problems to measure reduced models on: steady ones, time loops and shapes.

The modules import `scripts`, so the tests' folder must be on the path.
"""
