"""The classical and the tensor marginal structural models."""
