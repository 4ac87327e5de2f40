"""The package's step methods, which run a plan's moves under `pm.sample`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import pymc as pm
from pymc.blocking import PointType, StatsType
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from pymc_sphere import _checks
from pymc_sphere._progress import working
from pymc_sphere._threads import chain_threads, loop_threads, sharing
from pymc_sphere.inference.hyperparameters import initial_values
from pymc_sphere.inference.plan import Plan
from pymc_sphere.inference.plan.moves import sampler_for
from pymc_sphere.inference.sweeper import Choice, Sweeper

#: The statistic in which the last sweep of a resumable chain reports its `Checkpoint`.
CHECKPOINT = "checkpoint"


@dataclass_state
class SphereStepState(StepMethodState):
    """A chain's adaptive state."""

    tune: bool
    #: The number of sweeps so far, and what each move has learned.
    progress: tuple[int, list]


@dataclass(frozen=True)
class Checkpoint:
    """All that a chain needs to go on as if it had never stopped."""

    #: The spawn key of the chain's random stream. PyMC does not tell a step which chain it runs.
    chain: tuple[int, ...]
    point: PointType
    state: SphereStepState


class Run(NamedTuple):
    """Where chains start, if from checkpoints, and the sweep at which they report new ones."""

    starts: Sequence[Checkpoint] = ()
    length: int | None = None


class SphereStep(BlockedStep):
    """A step method that updates every variable of a model made by `build`."""

    _state_class: ClassVar[type] = SphereStepState
    stats_dtypes_shapes: dict = {"n_evaluations": (int, [])}  # noqa: RUF012
    default_blocked = True

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        progressbar: bool = False,
        threads: int = 1,
    ) -> None:
        model = pm.modelcontext(model)
        if vars is not None and {*get_value_vars_from_user_vars(vars, model)} != {
            *model.value_vars
        }:
            raise ValueError(f"{type(self).__name__} updates all the variables. Leave out `vars`.")
        self.vars, self.rng, self.tune = model.value_vars, get_random_generator(rng), True
        self._threads = _checks.integer(threads, "threads", 1)
        self.run, self._sweeps = Run(), 0
        # No chain runs yet, so the compiled loops may have every core.
        loops = loop_threads()
        with (
            working("Finding the posterior mode", progressbar),
            chain_threads(threads),
            sharing(loops),
        ):
            plan, declared = Plan.of(model)
            self.sweeper = Sweeper(
                model, declared, plan.hyperparameters(model), self._choice(model)
            )

    def _choice(self, model: pm.Model) -> Choice:
        plan, declared = Plan.of(model)
        return partial(sampler_for, plan, declared.mean)

    @property
    def progress(self) -> tuple[int, list]:
        """The number of sweeps so far, and what each move has learned."""
        return self.sweeper.iteration, self.sweeper.tunings

    @progress.setter
    def progress(self, progress: tuple[int, list]) -> None:
        self.sweeper.iteration, self.sweeper.tunings = progress

    def reset_tuning(self) -> None:
        """Forget what was learned. PyMC calls this between chains that share a process."""
        self._sweeps = 0
        self.sweeper.reset()

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Make one sweep."""
        if self.run.starts and not self._sweeps:
            (start,) = (x for x in self.run.starts if x.chain == self._chain())
            point, self.sampling_state = start.point, start.state
        with chain_threads(self._threads):
            new, stats = self.sweeper.sweep(point, self.rng, self.tune)
        stats = dict.fromkeys(type(self).stats_dtypes_shapes, 0) | stats
        self._sweeps += 1
        if self._sweeps == self.run.length:
            stats = stats | {CHECKPOINT: Checkpoint(self._chain(), new, self.sampling_state)}
        return new, [stats]

    def _chain(self) -> tuple[int, ...]:
        return self.rng.bit_generator.seed_seq.spawn_key


class MarginalStep(SphereStep):
    """Sample any model made by `build`, by the moves that its plan chooses.

    Whatever is Gaussian is integrated out, and the few remaining parameters move together by slice
    sampling. Chains start dispersed around the posterior mode, and adapt during tuning only.
    ``print(model.plan(field))`` lists the moves.

    Parameters
    ----------
    vars : list, optional
        Leave this out: the step updates all the model's variables.
    model : pymc.Model, optional
        A model made by `build`. The default is the one in context.
    rng : int or numpy.random.Generator, optional
        The random state. `pm.sample` replaces it for each chain.
    progressbar : bool, default False
        Whether to show the search for the mode.
    threads : int, default 1
        The BLAS threads of each chain. Only large matrices use more than one.

    Raises
    ------
    ValueError
        If the model has been changed in a way that the step cannot honour.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_sphere as ps
    >>> field = ps.data.winds(anomalies=True)[0, 40:60:2, :20:2]
    >>> with ps.Matern().build(field):
    ...     idata = pm.sample(200, tune=200, cores=1, step=ps.MarginalStep(), quiet=True)
    >>> idata.posterior["kappa"].shape
    (2, 200)
    """

    name = "marginal"


class NeedletStep(MarginalStep):
    """The same sampler as `MarginalStep`, with the same arguments, under its name for needlets.

    Given the mixing variances a needlet model is Gaussian. Each sweep moves the parameters under
    that marginal likelihood, draws the mean and the coefficients exactly, and redraws the mixing
    variances.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_sphere as ps
    >>> field = ps.data.winds(anomalies=True)[0, 2::4, ::8]
    >>> with ps.Needlet(levels=(2, 2)).build(field):
    ...     idata = pm.sample(200, tune=200, cores=1, step=ps.NeedletStep(), quiet=True)
    >>> idata.posterior["c"].shape
    (2, 200, 156)
    """

    name = "needlet"


def make_resumable(step: SphereStep, length: int, starts: Iterable[Checkpoint] = ()) -> None:
    """Have each chain report a checkpoint after `length` sweeps, and go on from any that it has.

    Chains find their checkpoints by their streams, so every run must have the same `random_seed`.
    """
    step.run = Run(tuple(starts), length)
    # Statistics are all that PyMC brings back from a chain's process, besides the point.
    step.stats_dtypes = [step.stats_dtypes[0] | {CHECKPOINT: object}]
    step.stats_dtypes_shapes = step.stats_dtypes_shapes | {CHECKPOINT: (object, [])}


def first_point(model: pm.Model) -> PointType:
    """Return where PyMC starts, without compiling."""
    return {value.name: x for value, x in initial_values(model, model.free_RVs).items()}


def warmed_up(kind: type, model: pm.Model, tune: int, threads: int, show: bool) -> SphereStep:
    """Make a step, and tune it for all the chains at once if that will do."""
    step = kind(model=model, progressbar=show, threads=threads)
    loops = loop_threads()
    with working("Tuning", show), chain_threads(threads), sharing(loops):
        step.sweeper.share_warmup(first_point(model), tune)
    return step
