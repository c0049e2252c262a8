"""The package's own warning."""


class ConvergenceWarning(UserWarning):
    """A solve ended without reaching its tolerance, so its result may be inexact."""
