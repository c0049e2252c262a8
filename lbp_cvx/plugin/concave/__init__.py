"""Concave penalties, as sequences of weighted convex ones: the local linear approximation of Zou and Li (2008)."""
