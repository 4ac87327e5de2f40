"""Settings for the tests and the docstring examples alike."""

import os

# Test workers fill the cores, and there may be no screen.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
