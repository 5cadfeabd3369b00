"""Floats and arrays that remember how they follow from parameters and from measurements."""
