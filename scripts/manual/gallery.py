"""The lessons as pages, with what they print and draw.

A lesson runs in a process of its own, as `python gallery.py LESSON FOLDER`. Its results are kept in
build/lessons until it or the package changes.
"""

import hashlib
import io
import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
from latex2mathml.converter import convert

ROOT = Path(__file__).resolve().parents[2]
LESSONS = sorted(ROOT.glob("examples/[0-9]*.py"))


def _run(lesson, folder):
    """Save the pictures. Then save what each cell printed, and the count of pictures so far."""
    variables, results, pictures = {"__name__": "__main__"}, [], []

    def show():
        for number in plt.get_fignums():
            pictures.append(folder / f"{len(pictures)}.png")
            plt.figure(number).savefig(pictures[-1], dpi=90)
        plt.close("all")

    plt.switch_backend("Agg")
    plt.show = show
    for cell in jupytext.read(lesson).cells:
        with redirect_stdout(io.StringIO()) as printed:
            exec(cell.source if cell.cell_type == "code" else "", variables)
        results.append((printed.getvalue(), len(pictures)))
    (folder / "cells.json").write_text(json.dumps(results))


def _results(lesson):
    digest = hashlib.sha256(os.environ.get("PYMC_SPHERE_SMALL", "").encode())
    for source in lesson, *sorted(ROOT.glob("pymc_sphere/**/*.py")):
        digest.update(source.read_bytes())
    folder = ROOT / "build" / "lessons" / f"{lesson.stem}-{digest.hexdigest()[:12]}"
    if not (folder / "cells.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        print(f"Running {lesson.name}", flush=True)
        command, alone = [sys.executable, __file__, lesson, folder], {"OMP_NUM_THREADS": "1"}
        done = subprocess.run(command, env=os.environ | alone, stderr=subprocess.PIPE, text=True)
        if done.returncode:
            raise RuntimeError(f"{lesson.name} failed:\n{done.stderr}")
    return folder


def _typeset(text):
    """Turn formulas into MathML, which a browser draws without a script."""

    def formula(found):
        markup = convert(found[2], display="block" if found[1] == "$$" else "inline")
        # Markdown would read these as emphasis or a table, and a bare formula as a paragraph.
        return "<span>" + re.sub(r"[*_|\\]", lambda x: f"&#{ord(x[0])};", markup) + "</span>"

    return re.sub(r"(\$\$?)([^$]+)\1", formula, text)


def _page(lesson, folder):
    blocks, shown = [], 0
    results = json.loads((folder / "cells.json").read_text())
    for cell, (printed, drawn) in zip(jupytext.read(lesson).cells, results, strict=True):
        code = cell.cell_type == "code"
        blocks.append(f"```python\n{cell.source}\n```" if code else _typeset(cell.source))
        blocks += [f"```text\n{printed.strip(chr(10))}\n```"] * bool(printed.strip())
        blocks += [f"![Figure {k + 1}]({lesson.stem}-{k}.png)" for k in range(shown, drawn)]
        shown = drawn
    return "\n\n".join([*blocks, f"[Download this lesson]({lesson.name})"])


def _index():
    """Show the table of examples/README.md as cards, each with its lesson's first picture."""

    def cards(table):
        rows = re.findall(r"^\| \[(.*?)\]\((\w+)\.py\) \| (.*?) \|(.*?)\|", table[0], re.M)
        items = (
            f"- [![{title}]({name}-0.png)]({name}.md)\n  **[{title}]({name}.md)**<br>{about}."
            + f" It builds on lesson {after.strip()}." * bool(after.strip())
            for title, name, about, after in rows
        )
        return "\n".join(['<div class="grid cards" markdown>\n', *items, "\n</div>\n"])

    text = (ROOT / "examples" / "README.md").read_text(encoding="utf-8")
    return re.sub(r"(?:^\|.*\n)+", cards, text, flags=re.M).replace("](../docs/", "](../")


def files():
    """Return the gallery's pages, pictures and scripts by their paths."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        folders = list(pool.map(_results, LESSONS))
    made = {"index.md": _index()}
    for lesson, folder in zip(LESSONS, folders, strict=True):
        made |= {f"{lesson.stem}.md": _page(lesson, folder), lesson.name: lesson.read_bytes()}
        made |= {f"{lesson.stem}-{x.name}": x.read_bytes() for x in folder.glob("*.png")}
    return {f"lessons/{name}": content for name, content in made.items()}


if __name__ == "__main__":
    _run(*map(Path, sys.argv[1:]))
