"""The scikit-learn estimators, their input, their summaries and their saved form."""
