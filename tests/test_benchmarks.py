import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *ROOT.glob("docs/**/*.md")]
SCRIPTS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in ROOT.glob("benchmarks/**/*.py")
    if path.stem != "__init__"
}
NAME = r"\bbenchmarks(?:\.\w+)+"


def found(pattern, paths):
    return {name for path in paths for name in re.findall(pattern, path.read_text("utf-8"))}


def test_every_cited_script_exists():
    assert found(NAME, PAGES) - set(SCRIPTS) == set()


def test_every_script_is_cited_or_imported_by_a_cited_one():
    # The Makefile names the script that rewrites the pages.
    used, new = set(), found(NAME, [*PAGES, ROOT / "Makefile"])
    while new := new.intersection(SCRIPTS) - used:
        used |= new
        new = found(rf"(?m)^\s*(?:from|import) ({NAME})", [SCRIPTS[name] for name in new])
    assert set(SCRIPTS) - used == set()


def test_every_script_imports():
    # The peer is installed only for `make bench`.
    script = f"import sys; sys.modules['gpboost'] = object(); import {', '.join(SCRIPTS)}"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0
