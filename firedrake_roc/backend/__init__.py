"""Firedrake's data as NumPy arrays. All private names of Firedrake, TSFC and PyOP2 are here."""
