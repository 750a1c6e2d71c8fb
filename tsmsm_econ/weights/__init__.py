"""Inverse-probability weights: propensity models, their products over time, and balance."""
