"""A design of all products of binary columns up to some order, which is never built."""
