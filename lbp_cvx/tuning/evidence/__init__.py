"""The evidence, or marginal likelihood, as a tuner: it chooses the weight of each block's norm.

Start at tuner.py. The blocks come from a table's terms (candidates.py) or from a declared problem (declared.py).
"""
