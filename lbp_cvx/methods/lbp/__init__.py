"""Likelihood basis pursuit (Zhang, Wahba, Lin, Voelker, Ferris, Klein and Klein 2004)."""
