"""The generated reference: the API from its docstrings, and the command's flags from its help."""

import inspect
import io
import os
import re
from contextlib import redirect_stdout, suppress
from unittest.mock import patch

import pymc_sphere as ps
from pymc_sphere.cli.flags import parse
from pymc_sphere.models.term import Term

#: Each page's title, and the folders of the package whose public names it holds.
GROUPS = {
    "Data": ("data",),
    "Fits": ("fits", "models.automatic", "models.catalogue"),
    "Models": ("models", "engine"),
    "Diagnostics": ("diagnostics", "reporting"),
    "Isotropy": ("isotropy",),
    "Simulation": ("simulate",),
    "Needlets": ("sphere",),
    "Ionosphere": ("ionosphere",),
    "Plots": ("plots",),
    "Step methods": ("inference", "models.needlet.gibbs"),
}


def path(title):
    return f"reference/api-{title.lower().replace(' ', '-')}.md"


def _walk(module, prefix):
    for name in module.__all__:
        if inspect.ismodule(member := getattr(module, name)):
            yield from _walk(member, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", member


def public():
    """Return each page's objects by their shortest names, with the functions first."""
    pages, seen = {title: {} for title in GROUPS}, set()
    titles = {folder: title for title, folders in GROUPS.items() for folder in folders}
    for name, member in sorted(_walk(ps, "ps"), key=lambda x: (x[0].count("."), x[0].swapcase())):
        if id(member) not in seen:
            seen.add(id(member))
            own = member.__module__.removeprefix("pymc_sphere.")
            pages[titles[max(filter(own.startswith, titles), key=len)]][name] = member
    return pages


def _members(kind):
    """List the package's own public methods of a class."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("pymc_sphere")]
    return [
        name
        for name in dict.fromkeys(name for base in reversed(ours) for name in vars(base))
        if not name.startswith("_") and inspect.isroutine(getattr(kind, name, None))
    ]


def _entry(name, member):
    # An instance, such as a distribution, is documented by its class.
    target = member if inspect.isroutine(member) or inspect.isclass(member) else type(member)
    members = _members(target) if inspect.isclass(target) else []
    if isinstance(target, type) and issubclass(target, Term):
        # A term's fit, build and the rest are those of ps.Model.
        members = [x for x in members if x not in _members(ps.Model)]
    return (
        f"::: {target.__module__}.{target.__qualname__}\n    options:\n"
        f"      heading: {name}\n      toc_label: {name}\n"
        f"      inherited_members: {bool(members)}\n      members: {members or 'false'}\n"
    )


def _help(*command):
    layout = patch.dict(os.environ, COLUMNS="90", NO_COLOR="1")
    with layout, redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
        parse([*command, "--help"])
    return printed.getvalue()


def flags():
    commands = re.findall(r"^ {4}(\w+)", _help(), re.M)
    return "\n".join(["# Flags\n", *(f"## {x}\n\n```text\n{_help(x)}```\n" for x in commands)])


def files():
    return {"reference/flags.md": flags()} | {
        path(title): "\n".join([f"# {title}\n", *(_entry(*pair) for pair in members.items())])
        for title, members in public().items()
    }


def index():
    rows = (
        f"| [{title}]({path(title).partition('/')[2]}) | {', '.join(f'`{x}`' for x in names)} |"
        for title, names in public().items()
    )
    return "\n".join(["\n\n| Page | Names |\n|---|---|", *rows])
