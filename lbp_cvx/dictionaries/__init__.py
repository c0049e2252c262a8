"""From a user's table to labelled columns: the spline, RKHS and pattern dictionaries."""
