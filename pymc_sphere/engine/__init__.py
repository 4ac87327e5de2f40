"""A model bound to its data: its terms, families, likelihoods and predictions."""
