"""LASSO-Patternsearch (Shi, Wahba, Wright, Lee, Klein and Klein 2008)."""
