"""Penalties, and the CVXPY declarations of the three methods."""
