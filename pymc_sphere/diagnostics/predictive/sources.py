"""Synthetic data at the real data's sites: from a fit, a covariance, or a user's function."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from pymc_sphere._batches import batches
from pymc_sphere.data.cells import OUTLINE, over_cells
from pymc_sphere.data.convention import as_field, sites_of
from pymc_sphere.data.layers import layer_of, per_site
from pymc_sphere.data.objects import carries_sites
from pymc_sphere.data.observations import is_known
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.options import rasters_of
from pymc_sphere.fits.prediction import FittedModel
from pymc_sphere.simulate import blocks
from pymc_sphere.simulate.arguments import Covariance, evaluate, on_sphere
from pymc_sphere.simulate.fields import AxialSimulator
from pymc_sphere.solvers.regression import count_of, one_set
from pymc_sphere.solvers.ring_grid import RingGrid
from pymc_sphere.sphere.rings import ROUNDING
from pymc_sphere.sphere.sites import Array, Sites, as_floats

#: Draws a number of fields, with shape (field, site). Each run of as many as the data have
#: replicates is one data set.
Source = Callable[[int, np.random.Generator], Array]

# A new set of parameters can cost a Cholesky factor, so each serves this many data sets.
_SETS_PER_DRAW = 5
# Off a grid, a covariance is factored whole.
_DENSE_SITES = 4000


def as_source(origin: Any, name: str, fit: FittedModel) -> Source:
    """Make a source of whatever was passed as the argument `name`, for the data of `fit`."""
    if isinstance(origin, FittedModel):
        return _from_fit(origin, name, fit)
    if fit.state.data.rows.clock and not _draws_fields(origin):
        raise TypeError(
            f"For a model with time, {name} must be another such fit, or a function "
            "draw(size, rng) that returns an array of that many series, each in the field's shape."
        )
    wording = fit.state.model.source.wording
    if wording.link is not None and not _draws_fields(origin):
        raise TypeError(
            f"A normal field cannot stand for {wording.name} data. "
            f"{name} must be another fit, or a "
            "function draw(size, rng)."
        )
    if isinstance(origin, AxialSimulator):
        return _about_the_mean(_from_function(origin.draw, name, fit), fit)
    if _draws_fields(origin):
        return _from_function(origin, name, fit)
    try:
        covariance = on_sphere(origin)
    except TypeError:
        raise TypeError(
            f"{name} must be a fit, a covariance cov(lat1, lat2, dlon), a "
            "ps.simulate.AxialSimulator, or a function draw(size, rng) with those argument "
            f"names; got {type(origin).__name__}."
        ) from None
    return _about_the_mean(_from_covariance(covariance, name, fit.state.data.rows.sites), fit)


def _draws_fields(origin: Any) -> bool:
    try:
        signature = inspect.signature(origin)
        signature.bind(size=1, rng=None)
    except (TypeError, ValueError):
        return False
    # A wrapped covariance, as from numpy.vectorize, takes any keywords without naming them.
    return "size" in signature.parameters


def _from_fit(origin: FittedModel, name: str, fit: FittedModel) -> Source:
    model, sets, replicates = origin.state.model, origin.state.sets, len(fit.state.data.values)
    own = fit.state.data.rows
    if (own.clock is None) != ("time" not in model.covariates):
        raise ValueError(
            f"Of the fit and the {name}, only one has time in its model. Check each by itself."
        )
    columns = {key: _covariate(fit, key, name) for key in model.covariates if key != "time"}
    columns |= {name: x for name, x in own.covariates.items() if name in ("time", OUTLINE)}
    points = over_cells(Rows(own.sites, columns, own.clock), rasters_of(model.options))
    simulate, choices = origin.state.plan.observer(points), count_of(sets)

    def draw(count: int, rng: np.random.Generator) -> Array:
        fields = np.empty((count, len(points)))
        # A data set's replicates share their parameters, as the real ones do.
        run = _SETS_PER_DRAW * replicates if choices > 1 else count
        picks = rng.integers(choices, size=-(-count // run))
        for k, pick in enumerate(picks):
            rows, parameters = fields[k * run : (k + 1) * run], one_set(sets, pick)
            rows[:] = simulate(parameters, len(rows), rng)
        return fields

    return draw


def _covariate(fit: FittedModel, key: str, name: str) -> Array:
    layer = fit.field if fit.state.data.rows.clock else layer_of(fit.field)
    if key in layer.coords:
        flat = per_site(layer[key], layer)
        if is_known(values := flat[fit.state.data.positions]).all():
            return values
    raise ValueError(
        f"The {name}'s model needs the covariate {key!r} at every site of the data. Attach it to "
        "the field, and fit both models to that."
    )


def _about_the_mean(source: Source, fit: FittedModel) -> Source:
    mean = fit.state.model.mean.typical(fit.state.data.rows, fit.state.sets)
    return lambda count, rng: mean + source(count, rng)


def _from_covariance(cov: Covariance, name: str, sites: Sites) -> Source:
    grid = RingGrid.find(sites)
    small = len(sites) <= _DENSE_SITES
    # A small region of a fine grid is cheaper whole than as part of its rings.
    if grid is not None and grid.size <= (4 if small else 64) * len(sites):
        simulator = AxialSimulator(cov, lat=grid.lat, n_lon=grid.n_lon)

        def draw(count: int, rng: np.random.Generator) -> Array:
            runs = batches(count, grid.size, 2**22)
            parts = (simulator.draw(run.stop - run.start, rng=rng).to_numpy() for run in runs)
            return np.vstack([part[:, grid.row, grid.column] for part in parts])

        return draw
    if not small:
        raise ValueError(
            f"A covariance as {name} needs a grid whose longitudes divide the circle evenly, or "
            f"at most {_DENSE_SITES:,} sites, and there are {len(sites):,}. Check a fit to fewer "
            "sites, or pass a function draw(size, rng)."
        )
    root = _dense_root(cov, sites)
    return lambda count, rng: rng.standard_normal((count, len(sites))) @ root.T


def _dense_root(cov: Covariance, sites: Sites) -> Array:
    matrix = np.empty((len(sites),) * 2)
    for rows in batches(len(sites), len(sites), blocks.CACHED):
        dlon = 180 - (180 - (sites.lon[rows, None] - sites.lon)) % 360
        matrix[rows] = evaluate(cov, sites.lat[rows, None], sites.lat, dlon)
    scale = np.abs(matrix.diagonal()).max()
    if np.abs(matrix - matrix.T).max() > 1e-10 * scale:
        raise ValueError("cov is not symmetric. A covariance must have R(a, b, d) = R(b, a, -d).")
    # A real matrix is its own packed block, once the place of the imaginary part is cleared.
    return blocks.factor(np.tril(matrix)[None], scale)[0]


def _from_function(function: Callable[..., Any], name: str, fit: FittedModel) -> Source:
    data = fit.state.data
    known: dict[bytes, np.ndarray] = {}
    shape = (fit.field if data.rows.clock else layer_of(fit.field)).shape

    def draw(count: int, rng: np.random.Generator) -> Array:
        fields, positions = function(size=count, rng=rng), data.positions
        if not data.rows.clock and (isinstance(fields, xr.DataArray) or carries_sites(fields)):
            fields = as_field(fields)
            sites = sites_of(fields)
            if (key := sites.lat.tobytes() + sites.lon.tobytes()) not in known:
                known.clear()
                known[key] = _locate(data.rows.sites, sites, name)
            positions, right = known[key], fields.sizes.get("time", 1) == count
        else:
            right = np.shape(fields) == (count, *shape)
        if not right:
            raise ValueError(
                f"{name} was asked for size={count}, and gave the shape {np.shape(fields)}. Return "
                f"a field with {count} replicates along time, or an array of shape "
                f"{(count, *shape)}."
            )
        values = as_floats(fields, name).reshape(count, -1)[:, positions]
        gaps = np.tile(np.isnan(data.values), (count // len(data.values), 1))
        if not (np.isfinite(values) | gaps).all():
            raise ValueError(
                f"{name} drew missing or infinite values where the data have none. Make it "
                "finite at every site."
            )
        return values

    return draw


def _locate(wanted: Sites, offered: Sites, name: str) -> np.ndarray:
    """Find each site among those offered, in any order and any convention of longitude."""

    def keys(sites: Sites) -> Array:
        # Unlike points on the sphere, these tell apart the columns of a row at a pole.
        lat, lon = np.radians([sites.lat, sites.lon])
        return np.column_stack([lat, np.cos(lon), np.sin(lon)])

    distance, index = KDTree(keys(offered)).query(keys(wanted))
    if (absent := np.flatnonzero(distance > 2 * np.radians(ROUNDING))).size:
        raise ValueError(
            f"{name} draws no value at {absent.size:,} of the data's {len(wanted):,} sites, such "
            f"as lat={wanted.lat[absent[0]]:g}, lon={wanted.lon[absent[0]]:g}. Give it the "
            "data's own lat and lon, or pass its covariance instead."
        )
    return index
