"""The convex functions that the structured solver takes of an affine map of the coefficients: one file each."""
