"""Numba's switch for debugging, under which every loop runs as plain Python."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
from numpy.testing import assert_allclose

from pymc_sphere.engine.mixtures import Mixture
from pymc_sphere.engine.tape import FlatFunction
from pymc_sphere.solvers import triangular, vecchia
from pymc_sphere.solvers.tables import cubics, table_chords
from pymc_sphere.solvers.vecchia_blocks import ordered_blocks


def results():
    """Call on every function that is written in vector instructions, and on the tape."""
    rng = np.random.default_rng(0)
    tables = np.array([cubics(np.exp(-20 * table_chords()))])
    kernel = vecchia.noisy(tables, rng.uniform(0.5, 2, (1, 15)), np.full((1, 2), 0.05), 0.1)
    factor = vecchia.VecchiaFactor(ordered_blocks(rng.normal(0, 0.3, (15, 4)), 4), kernel)
    gradients = factor.gradients(rng.normal(size=(15, 2)))
    solved = triangular.solve(factor.matrix, rng.normal(size=(15, 2)))
    x = pt.dvector()
    taped = FlatFunction({x: np.zeros(2)}, [pt.switch(x > 0, pt.log(x), x**2).sum()])(solved)
    quantiles = Mixture(rng.normal(size=(3000, 1, 1)), 0.0).summarize([0.1, 0.9])
    found = *gradients[:4], *gradients.by_kernel, solved, taped
    return np.concatenate([*found, quantiles], axis=None)


def test_plain_python_gives_the_compiled_results(tmp_path):
    code = "import sys, numpy, tests.test_without_jit as t; numpy.save(sys.argv[1], t.results())"
    subprocess.run(
        [sys.executable, "-c", code, path := tmp_path / "plain.npy"],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        cwd=Path(__file__).parents[1],
        check=True,
    )
    assert_allclose(np.load(path), results(), atol=1e-9)
