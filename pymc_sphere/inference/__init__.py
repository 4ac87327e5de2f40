"""Likelihood kernels, step methods and optimisers. Nothing here is public under this name."""
