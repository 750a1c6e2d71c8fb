"""The (entity, time) index, estimation samples and treatments."""
