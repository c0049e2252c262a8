"""Labelled columns as products of one-variable factors: the form of every design and every fitted function."""
