"""Slices of a problem, their sensitivity and scores, and the search for lambdas."""
