"""Every estimator on one estimand. This layer only calls the public estimators."""
