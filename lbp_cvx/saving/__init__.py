"""What an estimator keeps of a fit, and its saved form."""
