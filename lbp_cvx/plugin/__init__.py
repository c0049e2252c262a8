"""Reads a CVXPY problem, picks a route, and solves it as ``method="lbp"``."""
