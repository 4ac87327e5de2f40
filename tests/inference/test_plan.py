"""What the plan says, and that it alone chooses."""

import ast
from pathlib import Path

import numpy as np
import pytest

import pymc_sphere as ps
from tests.helpers import SHORT, family_field, needlet_field, scatter, short_chains

FIELD, MANY = needlet_field(40, 0), ps.field(np.arange(2001) % 3, **scatter(2001, 0))
WINDS = ps.data.winds(anomalies=True)[:3, 3::6, ::12]


@pytest.mark.filterwarnings("ignore:Axial will use the dense")
@pytest.mark.parametrize(
    ("model", "field", "words"),
    [
        (ps.Matern(), MANY, ["48 neighbours", "more than 2,000 sites", "It is exact"]),
        (ps.Matern(neighbors=5), FIELD, ["because neighbors=5 asks for it"]),
        (ps.Model(ps.Matern(), family="poisson"), MANY, ["sampled", "24 neigh", "more than 400"]),
        (ps.Needlet((0, 1)), FIELD, ["rank 15", "their mixing weights", "coefficients give"]),
        (ps.Needlet((0, 1), time=ps.AR1()), WINDS, ["Kalman's filter", "in one sweep of"]),
        (ps.Axial(), WINDS, ["solver for rings"]),
        (ps.Model(ps.Axial(), family="student_t"), WINDS[0], ["dense", "needs normal noise"]),
        (
            ps.Model(ps.Matern(profile=ps.LocalVariance()), family="poisson"),
            family_field("poisson", 40),
            ["Move the whole field", "Move the local variance"],
        ),
    ],
    ids=lambda x: x[0] if isinstance(x, list) else "",
)
def test_the_plan_gives_its_choices_and_their_reasons(model, field, words):
    text = str(model.plan(field))
    assert [word for word in words if word not in text] == [], text


@short_chains
def test_a_fit_has_its_models_plan_and_makes_those_moves(tmp_path):
    model = ps.Model(ps.Needlet((0, 0)) + ps.Matern(kappa=1.5), family="student_t")
    fit = model.fit(FIELD, **SHORT | {"draws": 5, "tune": 5})
    fit.save(tmp_path / "fit.nc")
    assert fit.plan == model.plan(FIELD) == ps.load(tmp_path / "fit.nc").plan
    assert fit.plan != ps.Matern().plan(FIELD) == ps.Matern().fit_mle(FIELD).plan
    made = ps.MarginalStep(model=model.build(FIELD)).sweeper.moves
    assert fit.plan.moves == [f"{move.description}." for move in made]


PACKAGE = Path(ps.__file__).parent
FILES = [
    path
    for folder in ("engine", "inference", "fits", "solvers", "models", "diagnostics", "reporting")
    for path in (PACKAGE / folder).rglob("*.py")
]
ROOTS = {"Family", "Source", "Component", "Term", "Covariance", "Likelihood", "Form", "Move"}
NAMES = {"normal", "student_t", "lognormal", "binomial", "poisson", "negative_binomial"}


def kinds():
    """Name every class that is one kind of family, term, solver or move."""
    nodes = [node for path in FILES for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    classes, found = [node for node in nodes if isinstance(node, ast.ClassDef)], set(ROOTS)
    for _ in range(5):
        found |= {x.name for x in classes if found & {ast.unparse(base) for base in x.bases}}
    return found - ROOTS


def questions(source, classes):
    """Yield each test of an object's kind, and each comparison with a family's name."""
    for node in ast.walk(ast.parse(source)):
        tested = []
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            tested = node.args[1:]
        elif isinstance(node, ast.Compare):
            tested = [node.left, *node.comparators]
        for leaf in (leaf for tree in tested for leaf in ast.walk(tree)):
            if getattr(leaf, "id", None) in classes or getattr(leaf, "value", None) in NAMES:
                yield ast.unparse(node)


def test_nothing_but_the_plan_asks_which_family_term_or_solver_it_has():
    classes = kinds()
    assert {"Poisson", "Matern", "DenseCovariance", "SeriesLikelihood"} <= classes
    asking = {x: found for x in FILES if (found := [*questions(x.read_text("utf-8"), classes)])}
    # Advice changes the user's model, and so must know what that has. It computes nothing.
    computing = [path for path in asking if path.name != "revisions.py"]
    assert {path.parent.name for path in computing} == {"plan"}, asking
