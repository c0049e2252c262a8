"""Losses of the linear predictor: value, gradient, and curvature by products."""
