"""Sparse quadratic programs and their solvers. Nothing here knows of energy."""
