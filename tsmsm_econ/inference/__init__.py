"""Sampling error for any estimator: the sandwich, the bootstrap, tests and intervals."""
