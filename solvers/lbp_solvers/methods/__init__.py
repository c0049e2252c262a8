"""The outer loops, which put a loss, a design and a subproblem together."""
