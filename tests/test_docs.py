import inspect
import re
import shlex
import warnings
from functools import wraps
from itertools import pairwise
from pathlib import Path
from urllib.parse import unquote, urlsplit

import matplotlib.pyplot as plt
import pymc as pm
import pytest
from markdown_it import MarkdownIt

import pymc_sphere as ps
from pymc_sphere.cli import main
from pymc_sphere.fits import sampling
from scripts.manual import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
SHORT = {"draws": 15, "tune": 15, "chains": 2, "cores": 1}


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def anchors(page):
    """Name the headings as GitHub does."""
    parsed, names = tokens(page), []
    for opening, inline in pairwise(parsed):
        if opening.type == "heading_open":
            text = "".join(child.content for child in inline.children)
            names.append(re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-"))
    return {f"{name}-{n}" if (n := names[:k].count(name)) else name for k, name in enumerate(names)}


def broken_links(page):
    children = [child for token in tokens(page) for child in token.children or []]
    for link in filter(None, (child.attrGet("href") or child.attrGet("src") for child in children)):
        parts = urlsplit(unquote(link))
        target = page.parent / parts.path if parts.path else page
        if not parts.scheme and (
            not target.exists() or (parts.fragment and parts.fragment not in anchors(target))
        ):
            yield link


def public_names(module, prefix):
    """Walk `__all__`, which lazy_loader fills from the stubs."""
    for name in module.__all__:
        if inspect.ismodule(member := getattr(module, name)):
            yield from public_names(member, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_resolve(page):
    assert list(broken_links(page)) == []


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `fit` (4.2)\n\n[a](#the-fit-42) [b](page.md#code) ![c](none.png)\n\n"
        "```\n# code\n[d](quoted.md)\n```\n\n| x |\n|---|\n| [e](none.md) |\n"
    )
    assert list(broken_links(page)) == ["page.md#code", "none.png", "none.md"]


def test_the_reference_holds_every_public_object_once():
    listed = [member for page in reference.public().values() for member in page.values()]
    assert sorted(map(id, listed)) == sorted({id(eval(name)) for name in public_names(ps, "ps")})


def snippets(page):
    return [(token.info, token.content) for token in tokens(page) if token.type == "fence"]


def run(language, source, variables):
    if language == "python":
        exec(compile(source, "snippet", "exec"), variables)
        return
    assert language == "sh"
    for program, *words in filter(
        None, (shlex.split(x, comments=True) for x in source.split("\n"))
    ):
        if program == "pymc-sphere":
            assert main(words) == 0
        elif program == "python":
            exec(words[1], {})
        elif program == "make":
            assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
        else:
            assert program == "pip"


@pytest.fixture(scope="module")
def started():
    """Shorten every chain, and make the variables that the guides take from the first page."""
    check, sample, variables = sampling.check_options, pm.sample, {"__name__": "__main__"}
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.ConvergenceWarning)
        patch.setattr(sampling, "check_options", lambda *x, **k: check(*x, **k) | SHORT)
        patch.setattr(pm, "sample", wraps(sample)(lambda *x, **k: sample(*x, **SHORT | k)))
        run(*snippets(ROOT / "docs" / "start.md")[-1], variables)
        yield variables


@pytest.mark.snippets
@pytest.mark.filterwarnings("ignore::pymc_sphere.ConvergenceWarning", "ignore:.*Pareto")
@pytest.mark.parametrize(
    "page", [x for x in PAGES if snippets(x) and x.parent.name != "examples"], ids=lambda x: x.stem
)
def test_the_snippets_run(page, started, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.stem == "diagnostics":
        monkeypatch.setitem(SHORT, "draws", 50)  # The fewest that ps.compare takes.
    variables = dict(started) if page.parent != ROOT else {"__name__": "__main__"}
    for snippet in snippets(page):
        run(*snippet, variables)
    plt.close("all")
