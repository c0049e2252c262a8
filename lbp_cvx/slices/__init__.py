"""A problem at other Parameter values: the fit there, and its curvature."""
