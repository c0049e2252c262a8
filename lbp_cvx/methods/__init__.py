"""Each paper's procedure, from the checked data to its results."""
