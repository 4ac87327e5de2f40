"""A declared field at new rows, as a variable of the same `pm.Model`.

It is drawn by the kriger that a fit's predictions use. PyMC differentiates its density instead, if
it is sampled along with the model, and that is written out in full.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from pymc_sphere._threads import one_thread
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.covariances.base import Known, Kriging, part_of
from pymc_sphere.engine.covariances.dense import DenseCovariance, tensor_between
from pymc_sphere.engine.distributions import is_random
from pymc_sphere.engine.priors import Scope, Tensor, Tensors
from pymc_sphere.engine.redrawing import forbid_redrawing
from pymc_sphere.solvers.regression import of_replicate
from pymc_sphere.sphere.sites import Array


class Extensible(NamedTuple):
    """A declared field, as `conditional` needs it.

    It is kept on the tags of its random variables, which PyMC carries into copies of a model.
    """

    #: The objects whose `conditional` extends it.
    owners: tuple
    model: BoundModel
    name: str
    #: With `beta`, and each basis term's `c`.
    parameters: Tensors
    leading: tuple[str, ...]
    #: The values that any kernel terms are conditioned on, and their covariance.
    known: list[Known]
    kriging: Kriging | None
    #: The model's variables, and the observed ones' values, when the field was declared.
    variables: Tensors = {}  # noqa: RUF012
    observed: Tensors = {}  # noqa: RUF012


def current_model() -> pm.Model:
    """Return the `pm.Model` in context."""
    if (model := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError("There is no PyMC model to add to. Call this inside `with pm.Model():`.")
    return model


def record(variables: Iterable[Tensor], field: Extensible) -> None:
    """Leave a field on the tags of its random variables, for `find_field`."""
    pm_model = current_model().root
    observed = {y.name: pm_model.rvs_to_values[y] for y in pm_model.observed_RVs}
    field = field._replace(variables=dict(pm_model.named_vars), observed=observed)
    for variable in variables:
        variable.tag.sphere_field = field


def find_field(owner: Any, given: Tensor | None) -> Extensible:
    """Return the field that is `given`, or else the only one that `owner` declared."""
    pm_model = current_model()
    tags = (x.tag for x in ancestors(pm_model.root.named_vars.values()))
    fields = {
        id(tag.sphere_field): tag.sphere_field for tag in tags if hasattr(tag, "sphere_field")
    }
    if given is None:
        found = [field for field in fields.values() if any(owner is x for x in field.owners)]
        # Within a nested model, its own fields come first.
        found = [field for field in found if field.name.startswith(pm_model.name_for(""))] or found
    else:
        found = [field for field in fields.values() if field.name == getattr(given, "name", None)]
    if len(found) != 1:
        raise ValueError(
            f"`conditional` found {len(found)} matching fields in this pm.Model, and needs one. "
            "Call `prior` or `build` first, and pass the variable that it made as given=."
        )
    return found[0]


def _in_context(field: Extensible, tensors: list[Tensor]) -> list[Tensor]:
    """Express tensors by the variables of the model in context, which may be an altered copy."""
    pm_model = current_model().root
    now = {old: pm_model.named_vars.get(name) for name, old in field.variables.items()}
    for name, values in field.observed.items():
        y = pm_model.named_vars.get(name)
        now[values] = pm_model.rvs_to_values[y] if y in pm_model.observed_RVs else y
    used = [x for x in ancestors(tensors, blockers=now) if x in now and now[x] is not x]
    if lost := [old.name for old in used if now[old] is None]:
        raise ValueError(
            f"This copy of the model lacks {lost}, which the field at new sites depends on. Call "
            "`conditional` before making the copy, or leave out prune_vars."
        )
    swaps = {old: old.type.filter_variable(now[old].astype(old.dtype)) for old in used}
    # PyTensor's graph_replace fails where one replaced variable depends on another.
    for node in toposort(tensors, blockers=now):
        if any(x in swaps for x in node.inputs):
            anew = node.clone_with_new_inputs([swaps.get(x, x) for x in node.inputs])
            swaps |= zip(node.outputs, anew.outputs, strict=True)
    return [swaps.get(x, x) for x in tensors]


class _Kriged:
    """The distribution of the kernel terms at new rows, about a mean.

    Its inputs are that mean, each group's residuals, and then the named parameters.
    """

    def __init__(self, kriging: Kriging, known: list[Known], new: Rows, names: list[str]) -> None:
        self._kriging, self._new, self._names = kriging, new, names
        self._groups = [(replicates, present) for replicates, present, _ in known]
        self._krigers = [kriging.kriger(x.present, new, kriging.kernels) for x in known]

    def _split(self, inputs: tuple) -> Iterable[tuple[Any, Any, Any, dict[str, Any]]]:
        """Yield each group's replicates, rows, residuals and parameters."""
        parameters = dict(zip(self._names, inputs[len(self._groups) :], strict=True))
        for (replicates, present), residuals in zip(self._groups, inputs, strict=False):
            yield replicates, present, residuals, of_replicate(parameters, replicates[0])

    def draw(self, mean: Array, *inputs: Array, rng: np.random.Generator, size: Any) -> Array:
        """Draw the field."""
        fields = np.array(mean, ndmin=2)
        with one_thread():
            for kriger, (replicates, _, residuals, at) in zip(
                self._krigers, self._split(inputs), strict=True
            ):
                fields[replicates] += kriger(at, residuals.T[kriger.used])[0].T
                fields[replicates] += kriger.errors(at)(len(replicates), rng)
        return fields.reshape(mean.shape)

    def log_density(self, values: Tensor, mean: Tensor, *inputs: Tensor) -> Tensor:
        """Return the log density."""
        kernels, old, new = self._kriging.kernels, self._kriging.rows, self._new
        exact, total = DenseCovariance(kernels, old, self._kriging.source), 0.0
        for replicates, present, residuals, at in self._split(inputs):
            factor = pt.linalg.cholesky(exact.tensor(at)[present][:, present])
            whiten = partial(pt.linalg.solve_triangular, factor, lower=True)
            weights = whiten(tensor_between(kernels, old[present], new, at))
            covariance = tensor_between(kernels, new, new, at) - weights.T @ weights
            law = pm.MvNormal.dist(whiten(residuals.T).T @ weights, covariance)
            total += pm.logp(law, pt.atleast_2d(values - mean)[replicates]).sum()
        return total


def conditional(field: Extensible, name: str, rows: Rows) -> Tensor:
    """Declare a field at new rows, without noise."""
    model, count, kriging = field.model, len(field.parameters), field.kriging
    known = [] if kriging is None else field.known
    tensors = _in_context(field, [*field.parameters.values(), *(part.values for part in known)])
    parameters = dict(zip(field.parameters, tensors[:count], strict=True))
    scope = Scope(f"{name}_", None, 0, 1)
    dims = (*field.leading, scope.dim("site", range(len(rows))))
    mean = model.explicit_tensor(parameters, rows)
    if kriging is None:
        return pm.Deterministic(name, mean, dims=dims)

    inputs = [mean * np.ones(scope.shape(dims))]
    old = model.explicit_tensor(parameters, kriging.rows)
    for (replicates, present, _), values in zip(known, tensors[count:], strict=True):
        residuals = values - part_of(old, replicates, present)
        inputs.append(residuals.reshape((len(replicates), len(present))))
    read = [*model.shaping, *model.source.ranges, *model.source.mixing]
    names = [key for key in parameters if key in read and 0 not in parameters[key].type.shape]
    inputs += [parameters[key].astype(float) for key in names]
    axes = [f"({','.join(f'x{k}_{i}' for i in range(x.ndim))})" for k, x in enumerate(inputs)]
    kriged = _Kriged(kriging, known, rows, names)
    variable = pm.CustomDist(
        name,
        *inputs,
        random=kriged.draw,
        logp=kriged.log_density,
        support_point=lambda variable, size, mean, *_: mean,
        signature=f"{','.join(axes)}->{axes[0]}",
        class_name="Kriged",
        dims=dims,
    )
    weights = set(model.source.mixing)
    free = {key for key, x in field.variables.items() if is_random(x)} - set(field.observed)
    forbid_redrawing(variable, weights, free - weights)
    return variable
