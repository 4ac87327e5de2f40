"""Settings for the tests and the docstring examples alike."""

import gc
import os
import signal

# Test workers fill the cores, and there may be no screen.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

# The tests build thousands of graphs. Noting where each node was made, and searching them all for
# cycles, would take a tenth of the time.
os.environ.setdefault("PYTENSOR_FLAGS", "traceback__limit=0")
gc.set_threshold(20_000, 10, 10)

# A shell starts background jobs with Ctrl-C ignored, and the tests of interrupts need it.
signal.signal(signal.SIGINT, signal.default_int_handler)
