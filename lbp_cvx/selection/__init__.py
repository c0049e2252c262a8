"""From a tuned fit to a set of terms: importance, the bootstrap test, and the later steps of COSSO and LPS."""
