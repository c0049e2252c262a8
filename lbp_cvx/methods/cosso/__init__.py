"""The component selection and smoothing operator (Zhang and Lin 2006)."""
