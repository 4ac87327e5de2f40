"""The list of the package's terms and profiles, and the loading of fits that name them."""

from collections.abc import Iterable
from os import PathLike
from typing import Any

from pymc_sphere.data.rasters import Raster
from pymc_sphere.engine.distributions import UnsavedPrior
from pymc_sphere.engine.families.base import Family
from pymc_sphere.engine.profiles import (
    ConstantProfile,
    CovariateProfile,
    LatitudeSpline,
    LocalVariance,
    NaturalSpline,
)
from pymc_sphere.engine.saving import rebuild
from pymc_sphere.engine.series.options import AR1
from pymc_sphere.fits import storage
from pymc_sphere.fits.fit import Fit
from pymc_sphere.fits.mle import MLEFit, restore
from pymc_sphere.models.axial.term import Axial
from pymc_sphere.models.matern.term import Matern
from pymc_sphere.models.model import Model
from pymc_sphere.models.needlet.term import GaussianNeedlet, Needlet
from pymc_sphere.models.term import Term

TERMS = Needlet, GaussianNeedlet, Matern, Axial
_PROFILES = ConstantProfile, LatitudeSpline, NaturalSpline, CovariateProfile, LocalVariance
_CLASSES = {kind.__name__: kind for kind in (*TERMS, *_PROFILES, AR1, Model, UnsavedPrior, Raster)}


def load(path: str | PathLike[str], *, terms: Iterable[Any] = ()) -> Fit | MLEFit:
    """Read a fit that `save` wrote.

    Parameters
    ----------
    path : str or path
        The file. It is read whole and closed. Nothing in it is run, and nothing that it names is
        imported.
    terms : sequence, optional
        The classes of any terms or family of your own that the fit uses. If one has options that
        are not numbers, text or arrays, pass the term or the family itself.

    Returns
    -------
    Fit or MLEFit

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pymc_sphere as ps
    >>> fit = ps.GaussianNeedlet(levels=(2, 2)).fit_mle(ps.data.winds()[0, 2::4, ::8])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder, "fit.nc"))
    ...     again = ps.load(pathlib.Path(folder, "fit.nc"))
    >>> again.summary().equals(fit.summary())
    True
    """
    users = list(terms) if isinstance(terms, Iterable) else [terms]
    if not all(issubclass(x if isinstance(x, type) else type(x), Term | Family) for x in users):
        raise TypeError(
            f"terms must list your own classes of term or family, as in [MyTerm]; got {terms!r}."
        )
    description, arrays, field, results, accuracies = storage.read(path)
    model = rebuild(description, arrays, _CLASSES, users)
    fit = restore(model, field, results) or Fit(model, field, results)
    for part, accuracy in zip(fit.state.plan.parts[::-1], accuracies, strict=False):
        part.accuracy = accuracy
    return fit
