"""The Laplace method: independent draws from an approximation, corrected by the exact density.

docs/methods/laplace.md explains it, and has the evidence for its limits.
"""
