"""Imputation of the outcomes under the status quo, for rare switches."""
