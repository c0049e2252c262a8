"""Families, penalties, and the CVXPY declarations of the three methods."""
