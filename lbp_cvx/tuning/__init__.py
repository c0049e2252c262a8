"""Ways to choose a problem's Parameters: scores, folds, the search, and the evidence."""
