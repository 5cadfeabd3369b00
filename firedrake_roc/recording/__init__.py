"""A script that is given as a function: its record, and the program that the record stands for."""
