import inspect
import re
from itertools import pairwise
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

import pymc_sphere as ps

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")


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


def test_the_api_page_lists_each_public_name_once():
    assert sorted(re.findall(r"`(ps\.[\w.]+)`", API)) == sorted(public_names(ps, "ps"))


def test_the_api_page_lists_the_methods_of_models_and_fits():
    classes = ps.Needlet, ps.GaussianNeedlet, ps.Matern, ps.Axial, ps.BasisTerm, ps.Fit, ps.MLEFit
    methods = {name for cls in classes for name, _ in inspect.getmembers(cls, inspect.isfunction)}
    listed = re.findall(r"^\| `(\w+)` \|", API, re.M)
    assert set(listed) == {name for name in methods if not name.startswith("_")}
