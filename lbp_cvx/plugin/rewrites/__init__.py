"""Rewrites of a problem into an equal one that a faster route takes. Each is one file, which is found by itself."""
