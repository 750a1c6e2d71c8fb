"""Local projections of y(t + h) - y(t - 1): the event study of switchers against controls."""
