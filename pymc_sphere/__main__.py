"""`python -m pymc_sphere`, which is the command `pymc-sphere`."""

import sys

from pymc_sphere.cli import main

if __name__ == "__main__":
    sys.exit(main())
