"""The scripts behind the manual's figures. Run one from the repository's root, by `python -m`."""
