"""Instrumental variables: two-stage least squares with absorbed fixed effects."""
