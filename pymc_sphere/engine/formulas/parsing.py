"""A formula's text as plain data.

The library formulae parses it, and expands `*`, `/` and the like. Its own evaluation looks names up
in Python, so it is never used: a formula can call only the functions that are listed here.
"""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from formulae import model_description
from formulae.terms import GroupSpecificTerm, Intercept
from formulae.terms.call_resolver import LazyCall, LazyOperator, LazyVariable

#: The functions of NumPy's that a formula may call, with the number of their arguments.
ELEMENTARY = dict.fromkeys(
    ["log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "radians", "floor"], 1
) | {"minimum": 2, "maximum": 2}
#: The functions that give several columns, with their options and the defaults of those.
EXPANSIONS: dict[str, dict[str, Any]] = {
    "C": {"ref": None},
    "s": {"k": 10},
    "poly": {"degree": 2},
    "bs": {"df": 4},
}
_ARGUMENTS = ELEMENTARY | dict.fromkeys(["center", "scale", "I", *EXPANSIONS], 1)
_ALIASES = {"factor": "C", "as.factor": "C", "standardize": "scale"}
_FEWEST = {"k": 3, "degree": 1, "df": 3}
#: What an expression's `function` is for a coordinate, and for a number or a text.
NAME, CONSTANT = "name", "constant"


class Expression(NamedTuple):
    """A coordinate, a constant, or a function or an operator with its arguments."""

    text: str
    function: str
    arguments: tuple
    #: The one option of an expansion, such as a smooth's `k`.
    option: Any = None

    @property
    def names(self) -> list[str]:
        """The coordinates that it reads."""
        if self.function in (NAME, CONSTANT):
            return [self.text] if self.function == NAME else []
        return [name for argument in self.arguments for name in argument.names]


def named(name: str) -> Expression:
    """Return the expression of one coordinate."""
    return Expression(name, NAME, ())


class Product(NamedTuple):
    """One term of a formula: a product of factors, whose coefficient may differ between groups."""

    factors: tuple[Expression, ...]
    groups: tuple[Expression, ...] = ()

    @property
    def title(self) -> str:
        """The term as a formula has it."""
        factors, groups = (":".join(x.text for x in part) for part in self)
        return f"({factors or 1}|{groups})" if groups else factors

    @property
    def names(self) -> list[str]:
        """The coordinates that it reads."""
        return [name for part in (*self.factors, *self.groups) for name in part.names]

    @property
    def smooth(self) -> Expression | None:
        """The factor that is a smooth, if one is."""
        return next((x for x in self.factors if x.function == "s"), None)


class Formula(NamedTuple):
    """A sum of terms."""

    terms: tuple[Product, ...] = ()
    intercept: bool = True

    @property
    def names(self) -> tuple[str, ...]:
        """The coordinates that it reads, but for the latitude and longitude, which any site has."""
        every = (name for term in self.terms for name in term.names)
        return tuple(name for name in dict.fromkeys(every) if name not in ("lat", "lon"))

    @property
    def stems(self) -> dict[Product, str]:
        """For each smooth or grouped term, the word that its variables are named after."""
        stems = dict[Product, str]()
        for term in (x for x in self.terms if x.groups or x.smooth):
            words = ["s"] * (not term.groups)
            words += [name for part in (*term.groups, *term.factors) for name in part.names]
            stem = re.sub(r"\W+", "_", "_".join(words))
            stems[term] = f"{stem}_{len(stems) + 1}" if stem in stems.values() else stem
        return stems

    def plus(self, covariates: Iterable[str]) -> "Formula":
        """Add a term for each covariate that the formula does not read already."""
        read = {name for term in self.terms for name in term.names}
        added = (Product((named(name),)) for name in covariates if name not in read)
        return self._replace(terms=(*added, *self.terms))


def _call(call: LazyCall) -> Expression:
    function = re.sub(r"^(?:np|numpy)\.", "", call.callee)
    function = _ALIASES.get(function, function)
    if function == "offset":
        raise ValueError(
            "It has an offset. For the logarithm of an effort, name the effort with exposure=."
        )
    if function not in _ARGUMENTS:
        raise ValueError(f"It calls {call.callee}, but can call only {', '.join(_ARGUMENTS)}.")
    arguments, count = [_expression(x) for x in call.args], _ARGUMENTS[function]
    defaults = EXPANSIONS.get(function, {})
    given = dict(zip(defaults, arguments[count:], strict=False))
    given |= {key: _expression(x) for key, x in call.kwargs.items()}
    if (
        not count <= len(arguments) <= count + len(defaults)
        or set(given) - set(defaults)
        or any(x.function != CONSTANT for x in given.values())
    ):
        usage = ", ".join(["x", "y"][:count] + [f"{k}={x}" for k, x in defaults.items()])
        hint = " For a curve in each category, write s(x):C(name)." * (function == "s")
        raise ValueError(f"It has {call}, which should be written as {function}({usage}).{hint}")
    if any(x.function in EXPANSIONS for x in arguments):
        raise ValueError(f"In {call}, the inner function gives several columns. Leave one out.")
    options = defaults | {key: x.arguments[0] for key, x in given.items()}
    for key in options.keys() & _FEWEST:
        if not isinstance(options[key], int) or options[key] < _FEWEST[key]:
            raise ValueError(f"In {call}, {key} must be a whole number, at least {_FEWEST[key]}.")
    texts = [x.text for x in arguments[:count]] + [f"{k}={x.text}" for k, x in given.items()]
    text = f"{function}({', '.join(texts)})"
    return Expression(text, function, tuple(arguments[:count]), *options.values())


def _expression(node: Any) -> Expression:
    if isinstance(node, LazyVariable):
        return named(node.name)
    if isinstance(node, LazyCall):
        return _call(node)
    if not isinstance(node, LazyOperator):
        return Expression(str(node), CONSTANT, (node.value,))
    arguments = tuple(map(_expression, node.args))
    if any(x.function in EXPANSIONS for x in arguments):
        raise ValueError(f"It does arithmetic on several columns, in {node}. Use : for products.")
    texts = [x.text if x.function.isidentifier() else f"({x.text})" for x in arguments]
    text = f" {node.symbol} ".join(texts) if len(texts) == 2 else node.symbol + texts[0]
    return Expression(text, node.symbol, arguments)


def _factors(term: Any) -> tuple[Expression, ...]:
    parts = () if isinstance(term, Intercept) else term.components
    factors = tuple(_call(x.call) if hasattr(x, "call") else named(str(x.name)) for x in parts)
    if constant := [x.text for x in factors if not x.names]:
        raise ValueError(f"Its term {constant[0]} reads no coordinate. Leave it out.")
    return factors


def _product(term: Any) -> Product:
    grouped = isinstance(term, GroupSpecificTerm)
    sides = (term.expr, term.factor) if grouped else (term,)
    product = Product(*map(_factors, sides))
    several = [x for x in product.factors if x.function in EXPANSIONS]
    if grouped and (several or any(x.function in ("s", "poly", "bs") for x in product.groups)):
        raise ValueError(
            f"Its term {product.title} has several columns for each group. Write (1|g) or (x|g), "
            "or (1|g:h) for each pair of categories."
        )
    if sum(x.function == "s" for x in several) > 1:
        raise ValueError(
            f"Its term {product.title} multiplies two smooths. Add them instead, or give a "
            "Matérn term both coordinates with along=."
        )
    return product


def parse(text: str | None, option: str = "formula") -> Formula:
    """Read the text of an option. A name before a `~` stands for the field, and is passed over."""
    if text is None:
        return Formula()
    if not isinstance(text, str):
        raise TypeError(f'{option} must be text, such as "C(year) + s(depth)"; got {text!r}.')
    try:
        return _parsed(text)
    except ValueError as error:
        raise ValueError(f"{option}={text!r} cannot be used. {error}") from None


@lru_cache(maxsize=64)
def _parsed(text: str) -> Formula:
    try:
        described = model_description(text.strip().removeprefix("~"))
    except Exception as error:  # The library's errors have no class in common.
        raise ValueError(
            f"It cannot be parsed: {error}. Join terms with +, write powers as I(x**2), and put "
            "backticks around a name that has spaces or signs in it."
        ) from None
    if described.response and hasattr(described.response.term.components[0], "call"):
        raise ValueError("It transforms the response. Transform the field, or choose a family.")
    terms, products = list(described.terms), dict[tuple, Product]()
    for product in map(_product, terms):
        products.setdefault(tuple(map(frozenset, product)), product)
    intercept = any(isinstance(term, Intercept) for term in terms)
    return Formula(tuple(x for x in products.values() if any(x)), intercept)
