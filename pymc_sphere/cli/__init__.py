"""The command `pymc-sphere`. Each subcommand is a module with a `run`, imported on use."""

from pymc_sphere.cli.entry import main

__all__ = ["main"]
