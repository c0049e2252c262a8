"""The marginal likelihood as a tuner: it chooses the weight of each block's norm."""
