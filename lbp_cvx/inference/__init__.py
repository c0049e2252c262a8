"""Tests and intervals, from a quadratic model of the loss around a fit."""
