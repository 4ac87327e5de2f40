"""Fitted models: sampling, maximum likelihood, prediction, leave-one-out and files."""
