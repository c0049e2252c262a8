"""The solver for a loss plus atoms of affine maps of the coefficients."""
