"""Basis terms whose coefficients follow an autoregression in time."""
