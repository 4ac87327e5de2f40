"""The models, their profiles and their fits. The public names are in `pymc_sphere` itself."""
