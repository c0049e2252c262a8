"""Matrices, held or implicit, that give chosen columns and name those that violate optimality."""
