"""The subcommands and their flags. Nothing heavy is imported, so that help is instant."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from pymc_sphere import __version__
from pymc_sphere.cli import values
from pymc_sphere.cli.options import Options

MODELS = {
    "needlet": "Needlet",
    "gaussian-needlet": "GaussianNeedlet",
    "matern": "Matern",
    "axial": "Axial",
}
AUTOMATIC, RELIEF = "auto", "relief"
FAMILIES = (
    "normal",
    "student_t",
    "lognormal",
    "binomial",
    "poisson",
    "negative_binomial",
    "gamma",
    "tweedie",
    "sqrt_normal",
    "hurdle_gamma",
    "hurdle_lognormal",
)
_EDGES = "SOUTH", "NORTH", "WEST", "EAST"
SPHERICAL_TESTS = ("rotation", "tracy-widom")
PLANAR_TESTS = ("guan-grid", "guan-uniform", "maity", "lu-zimmerman")
_DATA = "NetCDF, Zarr, GeoTIFF, a text table, Excel, Parquet or GeoJSON points"
_METHODS = "mcmc", "laplace", "mle"
_METHOD = (
    "sample the posterior exactly (default); approximate it, which is several times as quick; or "
    "find a point estimate, which is the quickest"
)
_FIT = "a file that `pymc-sphere fit` wrote"
_TERMS = f"one of {', '.join(MODELS)}, or a sum such as needlet+matern"


def _sum(text: str) -> str:
    terms = [term.strip() for term in text.split("+")]
    if not set(terms) <= set(MODELS):
        raise argparse.ArgumentTypeError(f"invalid choice: {text!r}; give {_TERMS}")
    return "+".join(terms)


def _cell_size(text: str) -> float | str:
    try:
        return text if text == AUTOMATIC else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give degrees or {AUTOMATIC}, not {text!r}") from None


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation would break when a flag is added.
        super().__init__(**settings, allow_abbrev=False, argument_default=argparse.SUPPRESS)
        # Otherwise argparse takes -1e30 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


def _reading(parser: _Parser, title: str, *, field: bool = True, cells: bool = True) -> Any:
    add = parser.add_argument_group(title).add_argument
    if field and cells:
        add(
            "--cells",
            action="store_true",
            help="the values are means over cells, or counts in them",
        )
    if field:
        add("--var", metavar="NAME", help="the variable or column of values")
        add(
            "--select",
            metavar="NAME=LABELS",
            type=values.selection,
            action="append",
            help="keep a label (lev=850), a list (lev=500,850) or a range "
            "(time=1988-01..1988-06). Repeat it for each name",
        )
    add("--time", metavar="NAME", help="the dimension or column of times or replicates")
    add("--date-format", metavar="FORMAT", help="a table's dates, such as %%d/%%m/%%Y")
    add("--lat", metavar="NAME", help="the latitudes, if they are not found")
    add("--lon", metavar="NAME", help="the longitudes, if they are not found")
    add(
        "--missing",
        metavar="CODE",
        type=values.number_or_word,
        nargs="+",
        action="extend",
        help="marks of missing data, such as -999 or MM",
    )
    add("--decimal", metavar="MARK", choices=(".", ","), help="a table's decimal mark")
    add("--encoding", metavar="NAME", help="a table's encoding")
    return add


def _model(add: Any) -> None:
    add(
        "--levels",
        nargs=2,
        type=int,
        metavar=("FIRST", "LAST"),
        help="needlet levels (default: 2 3, or 2 4 for dense sites)",
    )
    add(
        "--nu",
        type=values.one_or_several,
        help="degrees of freedom (default: 4), one for each level as in 3,8, infer or by_level",
    )
    add("--kappa", type=values.number_or_word, help="Matern smoothness (default: infer)")
    add(
        "--along",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="the Matern's further coordinates, such as time or lat",
    )
    add("--ar1", action="store_true", help="give the needlets a memory in time")
    add(
        "--family",
        choices=FAMILIES,
        metavar="NAME",
        help=f"{', '.join(FAMILIES)} (default: normal)",
    )
    add("--noise-sd", metavar="NAME", help="the variable or column of known standard deviations")
    add("--trials", metavar="NAME", help="that of a binomial's numbers of trials (default: 1)")
    add(
        "--exposure",
        metavar="NAME",
        help="that of the effort behind counts or amounts (default: 1)",
    )
    add(
        "--censored",
        nargs=2,
        type=values.number_or_word,
        metavar=("LOWER", "UPPER"),
        help="the detection limits, each a number, a variable or column, or none",
    )
    add("--formula", metavar="TEXT", help='the mean, as in "C(year) + s(depth) + (1|vessel)"')
    add("--noise-formula", metavar="TEXT", help="what the noise or the dispersion changes with")
    add(
        "--raster",
        nargs="+",
        action="extend",
        type=values.named_file,
        metavar="NAME=FILE",
        help=f"a covariate to look up in a map; height={RELIEF} is the bundled relief",
    )
    add(
        "--by",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="add a Matern coefficient of this covariate, or a field for each time or category",
    )
    add("--trend", action="store_true", help="add a trend in time to the mean")
    add(
        "--season",
        nargs="+",
        action="extend",
        type=values.number_or_word,
        metavar="PERIOD",
        help="add cycles to the mean: year, day, or a number",
    )
    add(
        "--neighbors",
        type=values.number_or_word,
        metavar="N",
        help="condition each Matern site on N others; none is exact (default: auto)",
    )
    add(
        "--mean-degree",
        type=values.number_or_word,
        metavar="N",
        help="the mean's highest harmonic degree, or none (default: auto)",
    )
    add(
        "--knots",
        nargs="+",
        type=float,
        metavar="LAT",
        help="let the variance follow a spline in latitude, with these knots",
    )
    add(
        "--covariates",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="variables or columns to add to the mean",
    )


def _sampling(parser: _Parser, draws: int | str, tune: int | str, chains: int) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add("--draws", type=int, metavar="N", help=f"draws to keep in each chain (default: {draws})")
    add("--tune", type=int, metavar="N", help=f"draws to tune with first (default: {tune})")
    add("--chains", type=int, metavar="N", help=f"the number of chains (default: {chains})")
    add("--cores", type=int, metavar="N", help="the cores to use (default: all)")


def _at(add: Any, about: str) -> None:
    add("--at", nargs="+", action="extend", type=values.number_or_word, metavar="TIME", help=about)


def _hold(add: Any) -> None:
    add(
        "--hold",
        nargs="+",
        action="extend",
        type=values.setting,
        metavar="NAME=VALUE",
        help="give a covariate one value everywhere, as in height=0",
    )


def _quantiles(add: Any) -> None:
    about = "their probabilities (default: 0.05 0.5 0.95)"
    add("--quantiles", nargs="+", type=float, metavar="P", help=about)


def _places(parser: _Parser, noise: str) -> None:
    parser.add_argument(
        "--out", required=True, metavar="FILE", help="a .nc, .tif, .zarr or .csv file to write"
    )
    parser.add_argument(
        "--noise",
        action=argparse.BooleanOptionalAction,
        help=f"include the observations' noise (default: {noise})",
    )
    add = parser.add_argument_group("where (default: the fitted sites)").add_argument
    add("--sites", metavar="FILE", help="a file with latitudes, longitudes and any covariates")
    add(
        "--grid",
        type=_cell_size,
        metavar="DEGREES",
        help=f"the centres of cells of this size; or {AUTOMATIC}, a grid over the data, which "
        "is the default for a .tif of scattered data",
    )
    add(
        "--bounds",
        nargs=4,
        type=float,
        metavar=_EDGES,
        help="the grid's edges (default: -90 90 0 360)",
    )
    _at(add, "for a model with time, dates or numbers (default: those in --sites, or the fitted)")
    _hold(add)
    _reading(parser, "reading --sites", field=False)


def _fit(parser: _Parser) -> None:
    parser.add_argument("file", metavar="FILE", help=_DATA)
    parser.add_argument("--out", required=True, metavar="FILE", help="the NetCDF file to write")
    _reading(parser, "reading FILE")
    add = parser.add_argument_group("the model").add_argument
    add(
        "--model",
        type=lambda text: text if text == AUTOMATIC else _sum(text),
        metavar="MODEL",
        help=f"{AUTOMATIC}, which chooses one; or {_TERMS} (default: {AUTOMATIC}, or needlet if "
        "another of these flags is given)",
    )
    _model(add)
    add(
        "--method",
        choices=_METHODS,
        help=_METHOD,
    )
    _sampling(parser, "1000; for auto, 500 to 2000; for laplace, 200", "500; for auto, 150", 4)


def _predict(parser: _Parser) -> None:
    parser.add_argument("fit", metavar="FIT", help=_FIT)
    _places(parser, "yes")
    _quantiles(parser.add_argument)
    parser.add_argument(
        "--thresholds",
        nargs="+",
        type=float,
        metavar="VALUE",
        help="also write the probability of exceeding each",
    )
    parser.add_argument(
        "--terms",
        nargs="+",
        metavar="NAME",
        help="only these terms of a sum, such as needlet or mean",
    )


def _area(parser: _Parser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", help=_FIT)
    add(
        "--out",
        metavar="FILE",
        help="write too the table (.csv), the draws (.nc) or a figure (.png, .pdf or .svg)",
    )
    add("--total", action="store_true", help="add up over km², or by the weights")
    _quantiles(add)
    _at(add, "the times, replicates or years (default: the fitted ones)")
    _hold(add)
    add = (
        parser.add_argument_group("where (default: the globe)")
        .add_mutually_exclusive_group()
        .add_argument
    )
    add("--box", nargs=4, type=float, metavar=_EDGES, help="a box, in degrees")
    add("--regions", metavar="FILE", help="a GeoJSON file, each of whose polygons is a region")
    add(
        "--mask", metavar="FILE", help="a grid, whose cells count by their area unless 0 or missing"
    )
    add("--weights", metavar="FILE", help="a grid or a table, whose values are the weights")
    add = _reading(parser, "reading --mask or --weights", cells=False)
    add(
        "--covariates", nargs="+", action="extend", metavar="NAME", help="those that the file holds"
    )


def _compare(parser: _Parser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="several fits, to rank by leave-one-out; or data, to cross-validate",
    )
    _reading(parser, "reading data")
    add = parser.add_argument_group("cross-validating").add_argument
    add(
        "--models",
        nargs="+",
        type=_sum,
        metavar="MODEL",
        help=f"each {_TERMS} (default: the first three)",
    )
    _model(add)
    add(
        "--split",
        choices=("random", "block", "strip", "time", "forecast"),
        help="what is held out (default: random)",
    )
    add("--folds", type=int, metavar="N", help="the number of splits (default: 5)")
    add("--method", choices=_METHODS, help=_METHOD)
    add("--mle", action="store_true", help="fit Gaussian models by maximum likelihood: faster")
    _sampling(parser, 500, 250, 2)


def _isotropy(parser: _Parser) -> None:
    parser.add_argument("file", metavar="FILE", help=_DATA)
    parser.add_argument(
        "--method",
        choices=SPHERICAL_TESTS + PLANAR_TESTS,
        metavar="TEST",
        help=f"for the globe, {' (default) or '.join(SPHERICAL_TESTS)}"
        f"; for a region at one time, {', '.join(PLANAR_TESTS)}",
    )
    parser.add_argument(
        "--n-resamples",
        type=int,
        metavar="N",
        help="copies on the globe (default: 999), or maity's resamples (default: 100)",
    )
    parser.add_argument(
        "--null",
        choices=("rotation", "simulation", "published"),
        help="where the p-value comes from (default: rotation where that is exact, and otherwise "
        "simulation). published gives spTest's, in a region",
    )
    _reading(parser, "reading FILE", cells=False)
    add = parser.add_argument_group("on the globe").add_argument
    add("--lmin", type=int, metavar="N", help="the lowest degree tested (default: 0)")
    add("--lmax", type=int, metavar="N", help="the highest (default: 10, or 20 for one field)")
    add("--ar-order", type=int, metavar="N", help="0 for independent times (default: 1)")
    add(
        "--model",
        choices=("M1", "M2", "M3"),
        help="remove each site's mean; also its seasonal cycle; also its variance",
    )
    add("--period", type=float, metavar="STEPS", help="the cycle's length (default: a year)")
    add("--harmonics", type=int, metavar="N", help="sine and cosine pairs in the cycle")
    add = parser.add_argument_group("in a region").add_argument
    add("--window", nargs=2, type=int, metavar=("COLUMNS", "ROWS"), help="its size, in cells")
    add("--bandwidth", type=float, metavar="KM", help="for guan-uniform and maity")
    add("--n-simulations", type=int, metavar="N", help="isotropic fields drawn (default: 499)")


def _simulate(parser: _Parser) -> None:
    parser.add_argument("fit", nargs="?", default=None, metavar="FIT", help=_FIT)
    parser.add_argument(
        "--axial",
        nargs="*",
        type=values.setting,
        metavar="NAME=VALUE",
        help="instead of FIT, an axial covariance on --grid, with any of model, "
        "kernel, c1, c2, a, u and p",
    )
    parser.add_argument("--size", type=int, metavar="N", help="the number of fields (default: 1)")
    _places(parser, "no")


def _plot(parser: _Parser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", help=_FIT)
    add("--out", required=True, metavar="FILE", help="a .png, .pdf or .svg file to write")
    add(
        "--sites",
        metavar="FILE",
        help="a grid or sites to map, with any covariates (default: a grid over the data)",
    )
    _at(add, "for a model with time, the dates or numbers to map (default: the first)")
    add("--coastlines", action=argparse.BooleanOptionalAction, help="outline land (default: yes)")
    _hold(add)
    _reading(parser, "reading --sites", field=False)


def _report(parser: _Parser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", help=_FIT)
    add("--out", required=True, metavar="FILE", help="the HTML file to write")
    add(
        "--held-out",
        metavar="FILE",
        help="data at other sites or times, to score the predictions on",
    )
    add("--title", metavar="TEXT", help="the page's title")
    add("--coastlines", action=argparse.BooleanOptionalAction, help="outline land (default: yes)")
    _reading(parser, "reading --held-out")


def _demo(parser: _Parser) -> None:
    parser.add_argument("--out", metavar="FOLDER", help="where to write (default: demo-output)")


_COMMANDS = {
    "fit": (_fit, "Fit a model to a field, and save the posterior."),
    "predict": (_predict, "Write a fit's mean, sd and quantiles at any sites."),
    "area": (_area, "Give a fit's mean or total over regions, at each time."),
    "plot": (_plot, "Draw a fit's data, mean and sd as maps."),
    "compare": (_compare, "Say which model predicts best."),
    "isotropy": (_isotropy, "Test whether a field is the same in every direction."),
    "simulate": (_simulate, "Draw new fields from a fit, or from an axial covariance."),
    "report": (_report, "Write one HTML page about a fit."),
    "demo": (_demo, "Fit four models to bundled winds; write maps and a report."),
}


def parse(argv: Sequence[str] | None) -> Options:
    """Read the arguments. Help, the version and a mistake all raise SystemExit."""
    parser = _Parser(
        prog="pymc-sphere",
        description="Bayesian random-field models for data on the globe.",
        epilog="Start with: pymc-sphere fit FILE --var NAME --out fit.nc",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (declare, about) in _COMMANDS.items():
        declare(command := commands.add_parser(name, help=about, description=about))
        if name not in ("predict", "plot", "demo"):
            command.add_argument("--seed", type=values.seed, help="makes the result repeatable")
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        command.add_argument("--quiet", action="store_true", help="show no progress")
    parsed, unknown = parser.parse_known_args(argv)
    command = commands.choices[parsed.command]
    if unknown:
        command.error(f"unrecognized arguments: {' '.join(unknown)}")
    known = {action.dest for action in command._actions if action.option_strings}
    return Options(parsed.command, vars(parsed), known)
