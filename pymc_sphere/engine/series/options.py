"""The option that gives a term a memory."""

from dataclasses import dataclass, field
from typing import Any

from pymc_sphere import _checks
from pymc_sphere.engine.options import expression, settle


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AR1:
    """A first-order autoregression for each coefficient of a needlet term: pass it as `time`.

    Each level has its own `rho`, the correlation over one step. Over any other lag it is
    rho ** (lag / step), so times may be irregular. `memory` is the lag over which the correlation
    falls by a factor e, in the times' units, or in days for dates. In `Needlet`, what is new at
    each time has the t distribution.

    Parameters
    ----------
    step : float, optional
        The lag that `rho` refers to, in those units. The default is the median gap between the
        field's times.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> field = ps.data.winds(anomalies=True)[:12, 2::6, ::12]
    >>> model = ps.GaussianNeedlet(levels=(1, 2), time=ps.AR1())
    >>> fit = model.fit_mle(field, progressbar=False)
    >>> fit.model.time, fit.estimates["rho"].dims
    (ps.AR1(step=31.0), ('level',))
    >>> fit.predict_summary(lat=[0, 50], lon=[0, 0], time="1983-01-01")["mean"].shape
    (2,)
    """

    step: float | None = None
    #: The distinct times of the data, as numbers.
    knots: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.step is not None:
            settle(self, step=_checks.number(self.step, "step", 0))

    def __repr__(self) -> str:
        return expression(self)
