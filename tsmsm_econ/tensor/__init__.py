"""Low-rank fits of an entity x time x history tensor: arrays in, factors out."""
