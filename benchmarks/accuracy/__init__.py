"""How well the models predict held-out data."""
