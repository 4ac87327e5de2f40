"""Needlet nodes: point sets whose plain average integrates polynomials exactly."""

from functools import cache
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pymc_sphere._text import decode_text
from pymc_sphere.sphere.harmonics import adjoint
from pymc_sphere.sphere.sites import Array, Sites, as_floats

MAX_LEVEL = 5

NodeSource = str | PathLike[str] | ArrayLike


def strength(level: int) -> int:
    """Return the degree t up to which a level's design is exact."""
    return 2 ** (level + 2) + 1


def table_path(level: int) -> Path:
    """Return the file that holds one node of each antipodal pair of a level's design."""
    return Path(__file__).parent / "tables" / f"level{level}.txt"


@cache
def bundled_nodes(level: int) -> Array:
    """Return the package's design for a level, as rows of x, y, z."""
    if level > MAX_LEVEL:
        raise ValueError(
            f"The bundled nodes end at level {MAX_LEVEL}, and level {level} was asked for. Lower "
            f"the last level, or pass a {strength(level)}-design as nodes={{{level}: ...}}."
        )
    half = np.loadtxt(table_path(level))
    nodes = np.vstack([half, -half])
    nodes.flags.writeable = False
    return nodes


def quadrature_error(nodes: Array, degree: int) -> float:
    """Return the equal-weight rule's largest error on the harmonics of degree 1 to `degree`."""
    weights = np.full(len(nodes), 4 * np.pi / len(nodes))
    return float(np.abs(adjoint(weights, Sites.from_vectors(nodes), degree)[1:]).max())


def checked_nodes(source: NodeSource, level: int) -> Array:
    """Read a user's design, from an array or a text file of x, y, z rows, and check it."""
    where = f"nodes[{level}]"
    if isinstance(source, str | PathLike):
        try:
            source = np.loadtxt(decode_text(Path(source).read_bytes()).splitlines())
        except ValueError as error:
            raise ValueError(
                f"{where} must be a text file of x y z rows, split by spaces: {error}"
            ) from error
    nodes = as_floats(source, where)
    if nodes.ndim != 2 or nodes.shape[1] != 3 or not len(nodes):
        raise ValueError(f"{where} must be rows of x, y, z, but its shape is {nodes.shape}.")
    if not np.allclose(np.linalg.norm(nodes, axis=1), 1, atol=1e-6):
        raise ValueError(f"{where} must be unit vectors. Divide each row by its length.")
    # The nodes must integrate the product of any two harmonics in the level's band.
    needed = 2 * (2 ** (level + 1) - 1)
    if (error_found := quadrature_error(nodes, needed)) > 1e-8:
        raise ValueError(
            f"{where} is not exact up to degree {needed}: its error is {error_found:.1e}. "
            f"Give a t-design with t = {strength(level)}, in full precision."
        )
    return nodes
