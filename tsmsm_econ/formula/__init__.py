"""The formula language: parsing, design matrices, and terms under other treatments.

A term is evaluated under other treatments in three ways, each with different capabilities:

- `expression` sets one history of a discrete treatment in every row, and runs any Python code;
- `expression_tree` gives each cell its own doses, extrapolates splines, and can be saved;
- `simulated` evaluates a few rows at a time, on a scenario's simulated outcomes and covariates.
"""
