"""What every estimator's results share: the base class, effects, tests and tables."""
