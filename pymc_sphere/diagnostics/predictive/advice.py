"""Advice for a failed check: the first remedy that suits the fit at hand, as code that runs."""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

from pymc_sphere.engine.options import pasteable
from pymc_sphere.fits.fit import Fit
from pymc_sphere.fits.mle import MLEFit
from pymc_sphere.inference.binding import bind, field_for
from pymc_sphere.models.model import Model
from pymc_sphere.models.revisions import Remedy


class Advice(NamedTuple):
    """A sentence, and any Python that does what it says."""

    words: str
    code: str = ""


class Adviser:
    """Works remedies out for one fit."""

    def __init__(self, fit: Any) -> None:
        self._fit = fit
        # Several checks may share a remedy, and trying one takes a plan.
        self._tried = cache(self._try)

    def __call__(self, remedies: Sequence[Remedy]) -> Advice:
        """Take the first remedy that applies."""
        found = next(filter(None, map(self._tried, remedies)), None)
        return found or Advice("No further option of the package is likely to mend it.")

    def _try(self, remedy: Remedy) -> Advice | None:
        """Return a remedy's advice, unless the package would refuse the changed model."""
        fit = self._fit
        try:
            with warnings.catch_warnings(action="ignore"):
                if (revision := remedy(Model(fit.model), fit.state.data)) is None:
                    return None
                quick = isinstance(fit, MLEFit) and not revision.needs_sampling
                if revision.field is None:
                    data = field_for(revision.model, fit.field)
                    bind(revision.model, data, quiet=True, mle=quick)
        except (ValueError, MemoryError):
            return None
        lines, field = [f"model = {pasteable(revision.model)}"], "fit.field"
        if revision.field is not None:
            lines, field = [revision.field, *lines], "field"
        # A remedy for a quick fit is fitted as quickly.
        if isinstance(fit, Fit) and fit.state.quality and not revision.needs_sampling:
            field += ', method="laplace"'
        lines.append(f"better = model.{'fit_mle' if quick else 'fit'}({field})")
        return Advice(f"A remedy to try: {revision.words}.", "\n".join(lines))
