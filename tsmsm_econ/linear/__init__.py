"""What instrumental variables, GMM and local projections share: one linear equation."""
