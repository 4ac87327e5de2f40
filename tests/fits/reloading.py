import subprocess
import sys

import numpy as np


def assert_a_new_process_predicts_the_same(fit, folder, new):
    fit.save(folder / "fit.nc")
    script = (
        f"import pymc_sphere as ps, numpy; numpy.save('out', ps.load('fit.nc').predict(**{new}))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=folder, check=True)
    np.testing.assert_array_equal(np.load(folder / "out.npy"), fit.predict(**new))
