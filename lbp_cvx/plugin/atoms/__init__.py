"""The readers of the solver's atoms. Each module but `base` has a ``read(term, inputs)``, and is found by itself."""
