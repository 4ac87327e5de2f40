"""A check that PyMC does not draw a posterior's missing latent variables from their prior.

`pm.sample_posterior_predictive` draws whatever the posterior lacks, without a word, and a fit keeps
its large latent variables elsewhere. PyMC has no hook for this, but it shows in the function that
PyMC compiles: the parameters are inputs, and a latent variable is still random.
"""

from collections.abc import Iterable
from typing import NamedTuple

from pytensor.compile import optdb
from pytensor.graph import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import ancestors

from pymc_sphere.engine.distributions import is_random
from pymc_sphere.engine.priors import Tensor


class _Needs(NamedTuple):
    """The names of latent variables that must be given whenever the parameters are."""

    latents: frozenset[str]
    parameters: frozenset[str]


def forbid_redrawing(variable: Tensor, latents: Iterable[str], parameters: Iterable[str]) -> None:
    """Refuse to compute a variable from given parameters and prior draws of the named latents."""
    variable.tag.sphere_needs = _Needs(frozenset(latents), frozenset(parameters))


class _RedrawingCheck(GraphRewriter):
    """Looks at each graph that is compiled, and changes nothing."""

    def add_requirements(self, fgraph: FunctionGraph) -> None:
        """Refuse the graph here, since PyTensor only logs the errors of `apply`."""
        guarded = [x for x in fgraph.variables if hasattr(x.tag, "sphere_needs")]
        if not guarded:
            return
        given = {x.name for x in fgraph.inputs}
        drawn = {x.name for x in fgraph.variables if is_random(x)}
        # Whoever asks for a latent variable by name means it to be drawn.
        unasked = drawn - {x.name for x in fgraph.outputs}
        for variable in guarded:
            latents, parameters = variable.tag.sphere_needs
            if not parameters & given or parameters & drawn:
                continue
            if redrawn := sorted(latents & unasked & {x.name for x in ancestors([variable])}):
                raise ValueError(
                    f"The posterior lacks {redrawn}, so PyMC would draw them from their prior and "
                    "ignore the data. A fit keeps such large variables apart: pass fit.to_arviz() "
                    "in place of fit.idata, or use fit.predict. To draw them afresh on purpose, "
                    "name them in var_names."
                )

    def apply(self, fgraph: FunctionGraph) -> None:
        """Leave the graph as it is."""


if "sphere_redrawing_check" not in optdb:
    optdb.register(
        "sphere_redrawing_check", _RedrawingCheck(), "fast_run", "fast_compile", position=0
    )
