"""A model's posterior given a field."""

import warnings
import zlib
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_sphere._signals import watching
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.coordinates import same_labels
from pymc_sphere.inference.compat import as_datatree
from pymc_sphere.inference.regression import Parameters
from pymc_sphere.models import convergence, interruption, storage
from pymc_sphere.models.declaration import Layout
from pymc_sphere.models.left_out import LeftOut, is_derived, log_likelihood_group
from pymc_sphere.models.observations import Observations
from pymc_sphere.models.prediction import FittedModel
from pymc_sphere.models.predictors import Predictor
from pymc_sphere.sphere.sites import Array

if TYPE_CHECKING:
    from pymc_sphere.models.base import SphereModel


class Fit(FittedModel):
    """The posterior of a model given a field. `fit` and `load` return one.

    Parameters
    ----------
    model : Needlet, GaussianNeedlet, Matern or Axial
        The model.
    field : xarray.DataArray
        The data.
    idata : xarray.DataTree or arviz.InferenceData
        What `pm.sample` returned for ``model.build(field)``.

    Attributes
    ----------
    model
        The model, with its automatic options settled.
    field : xarray.DataArray
        The data.
    idata : xarray.DataTree
        The draws, for ArviZ. Its `log_likelihood` is computed when it is first read.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_sphere as ps
    >>> model, field = ps.GaussianNeedlet(levels=(2, 2)), ps.data.winds()[0, 2::4, ::8]
    >>> with model.build(field):
    ...     idata = pm.sample(500, step=ps.NeedletStep(), chains=4, random_seed=1, quiet=True)
    >>> ps.Fit(model, field, idata).converged
    True
    """

    _prepared: tuple[tuple, Predictor] | None = None
    _summarized: tuple[list, pd.DataFrame] | None = None

    def __init__(self, model: "SphereModel", field: xr.DataArray, idata: Any) -> None:
        field = as_field(field)
        data = model._observations(field, quiet=True)
        self._hold(model._resolved(data.points), field, data, idata)

    @classmethod
    def _of(
        cls, resolved: "SphereModel", field: xr.DataArray, data: Observations, idata: Any
    ) -> Self:
        """Make a fit from a field that has been read, and a model that has been resolved."""
        fit = cls.__new__(cls)
        fit._hold(resolved, field, data, idata)
        return fit

    def _hold(
        self, resolved: "SphereModel", field: xr.DataArray, data: Observations, idata: Any
    ) -> None:
        self.model, self._data = resolved, data
        self.field, self.idata = field.copy(), as_datatree(idata).copy()
        posterior = self.idata.children.get("posterior", xr.DataTree()).to_dataset()
        _check_posterior(
            posterior, self.model._parameter_layout() | self.model._latent_layout(self._data)
        )
        own = self.idata.children.get("log_likelihood")
        if (own is None or is_derived(own)) and set(self.model._mixing) <= set(posterior):
            self.idata["log_likelihood"] = self._log_likelihood

    def __repr__(self) -> str:
        chains, draws = map(len, self._sample_coords.values())
        problems = self._problems
        verdict = "NOT CONVERGED. " + " ".join(problems) if problems else "converged"
        verdict = f"interrupted; {verdict}" if self.interrupted else verdict
        return (
            f"Fit of {self.model!r}\nto {len(self._data.values)} field(s) at "
            f"{len(self._data.points)} sites; {chains} chains of {draws} draws; {verdict}"
        )

    @property
    def converged(self) -> bool:
        """Whether every parameter has R-hat <= 1.01 and bulk ESS >= 400, with no divergences."""
        return not self._problems

    @property
    def interrupted(self) -> bool:
        """Whether sampling stopped early, so that the fit has fewer draws than were asked for."""
        return interruption.NOTE in self.idata["posterior"].attrs

    def summary(self) -> pd.DataFrame:
        """Tabulate ArviZ's summary of the parameters, leaving out the many coefficients.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter: its mean, sd, credible interval, ESS, R-hat and Monte Carlo
            errors. Nothing is rounded, since the data may be in any units.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> model = ps.GaussianNeedlet(levels=(2, 2), mean_degree=0)
        >>> fit = model.fit(ps.data.winds()[0, 2::4, ::8], random_seed=1, progressbar=False)
        >>> list(fit.summary().index)
        ['beta[intercept]', 'sigma[2]', 'tau']
        """
        parameters = self._parameters
        key = [(name, _fingerprint(draws)) for name, draws in parameters.items()]
        if self._summarized is None or self._summarized[0] != key:
            self._summarized = key, convergence.summarize(parameters)
        return self._summarized[1].copy()

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model, the data and the draws to one NetCDF file, for `load`.

        The file appears whole or not at all, so a failure leaves any older file as it was.

        Parameters
        ----------
        path : str or path
            The file to write.

        Examples
        --------
        See `load`.
        """
        derived = [name for name, group in self.idata.children.items() if is_derived(group)]
        storage.write(path, self.model, self.field, self.idata.drop_nodes(derived))

    @property
    def _parameters(self) -> xr.Dataset:
        posterior = self.idata["posterior"].to_dataset()
        parameters = posterior[list(self.model._parameter_layout())]
        return parameters.transpose("chain", "draw", ..., missing_dims="ignore")

    @property
    def _parameter_draws(self) -> Array:
        """The draws of each row of the summary, with shape (chain, draw, row)."""
        shape = *map(len, self._sample_coords.values()), -1
        columns = [values.to_numpy().reshape(shape) for values in self._parameters.values()]
        return np.concatenate([np.empty((*shape[:2], 0)), *columns], axis=-1)

    @property
    def _left_out(self) -> LeftOut:
        posterior, sets = self.idata["posterior"].to_dataset(), self._sets
        for name in self.model._mixing:
            if name not in posterior:
                raise ValueError(f"The posterior lacks {name}. Sample again, and keep it.")
            weights = posterior[name].transpose("chain", "draw", ..., "needlet").to_numpy()
            sets[name] = weights.reshape(len(sets["tau"]), -1)
        return LeftOut(self.model, self._data, sets)

    @property
    def _log_likelihood(self) -> xr.Dataset:
        return log_likelihood_group(self._left_out, self._data, self._sample_coords)

    @property
    def _problems(self) -> list[str]:
        return convergence.problems(self.summary(), self.idata)

    def _warn_if_unconverged(self) -> None:
        with watching(keep=True) as watch:
            # The caller does not hold the draws yet, so an interrupt here would lose them all.
            watch.hold()
            problems = self._problems
        if problems:
            message = "The fit has not converged. " + " ".join(problems)
            warnings.warn(message, convergence.ConvergenceWarning, stacklevel=3)

    @property
    def _sample_coords(self) -> dict[str, NDArray]:
        return {dim: self.idata["posterior"].dataset[dim].to_numpy() for dim in ("chain", "draw")}

    @property
    def _sets(self) -> Parameters:
        chains, draws = map(len, self._sample_coords.values())
        learned = {
            str(name): values.to_numpy().reshape(chains * draws, *values.shape[2:])
            for name, values in self._parameters.items()
        }
        return self._complete(learned, chains * draws)

    @property
    def _predictor(self) -> Predictor:
        # Preparing can cost more than predicting. But `idata` is the user's to thin or edit, so
        # what was prepared is kept only while the draws are the same.
        posterior = self.idata["posterior"].to_dataset()
        read = self.model._parameter_layout() | self.model._latent_layout(self._data)
        key = self.model, [_fingerprint(posterior[name]) for name in read]
        if self._prepared is None or self._prepared[0] != key:
            self._prepared = key, self.model._predictor(self._data, self._sets, posterior)
        return self._prepared[1]


def _fingerprint(draws: xr.DataArray) -> tuple:
    return draws.dims, draws.shape, zlib.crc32(np.ascontiguousarray(draws).data)


def _check_posterior(posterior: xr.Dataset, layout: Layout) -> None:
    """Refuse draws that are not of this model and field, since prediction would misread them."""
    remedy = "Pass what pm.sample returned for this model and field, cut along chain or draw only."
    for name, dims in layout.items():
        if name not in posterior:
            raise ValueError(f"The posterior lacks {name}. {remedy}")
        found, wanted = posterior[name].dims, ("chain", "draw", *dims)
        if set(found) != set(wanted):
            raise ValueError(f"{name} has the dims {found}, not {wanted}. {remedy}")
        for dim, labels in dims.items():
            if not same_labels(posterior[dim], labels):
                raise ValueError(f"The posterior's {dim} differs from the model's. {remedy}")


def load(path: str | PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote.

    Parameters
    ----------
    path : str or path
        The file. It is read whole and closed, and nothing in it is run.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pymc_sphere as ps
    >>> model = ps.GaussianNeedlet(levels=(2, 2))
    >>> fit = model.fit(ps.data.winds()[0, 2::4, ::8], random_seed=1, progressbar=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder, "fit.nc"))
    ...     again = ps.load(pathlib.Path(folder, "fit.nc"))
    >>> again.summary().equals(fit.summary())
    True
    """
    return Fit(*storage.read(path))
