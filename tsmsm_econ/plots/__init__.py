"""Plots of effects, panels, weights and factors."""
