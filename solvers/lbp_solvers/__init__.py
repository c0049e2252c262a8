"""The numerics behind lbp-cvx: arrays in, arrays out. Private; import ``lbp_cvx`` instead."""
