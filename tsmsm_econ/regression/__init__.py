"""Least squares and generalised linear models with absorbed fixed effects, on plain arrays."""
