"""Autoregressive panels: lag polynomials, and corrections of Nickell bias."""
