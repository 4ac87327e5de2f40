"""Step methods and the optimiser, for any model that `build` declared."""
