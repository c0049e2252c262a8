"""The scikit-learn classes, and the tables that they report."""
