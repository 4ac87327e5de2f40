"""Run the benchmarks that the pages in docs/methods name, and write their output into those.

    python -m benchmarks.update_page [--data FOLDER] [WORD ...]

A page marks each block with `<!-- bench: COMMAND -->` and `<!-- end -->`, where COMMAND is what
follows `python -m`. With words, only the commands that hold one of them run. In a command, DATA
stands for the folder of other people's data. Without it, an argument in square brackets is left
out, and a command that needs it is skipped.
"""

import argparse
import re
import shlex
import subprocess
import sys
from pathlib import Path

from benchmarks.common.machine import describe

ROOT = Path(__file__).parents[1]
MACHINE = "benchmarks.common.machine"
PAGES = [ROOT / "docs" / "methods" / f"{name}.md" for name in ("performance", "accuracy")]


def arguments(command, data):
    """Return the command's words, or None if it needs data that are not there."""
    if data is None:
        command = re.sub(r"\[.*?\]", "", command)
        return None if "DATA" in command else shlex.split(command)
    return [word.strip("[]").replace("DATA", str(data)) for word in shlex.split(command)]


def rewrite(page, command, output):
    """Put a command's output in its block."""
    # A table names its machine only if that is not the one that the first page names.
    if f"{MACHINE} -->\n{describe()}" in PAGES[0].read_text("utf-8") and command != MACHINE:
        output = output.replace(f"{describe()}.", "")
    before, mark, rest = page.read_text("utf-8").partition(f"<!-- bench: {command} -->\n")
    after = rest[rest.index("<!-- end -->") :]
    page.write_text(f"{before}{mark}{output.strip()}\n\n{after}", "utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path)
    parser.add_argument("words", nargs="*")
    options = parser.parse_args()
    commands = {
        command: page
        for page in PAGES
        for command in re.findall(r"<!-- bench: (.*) -->", page.read_text("utf-8"))
    }
    chosen = [c for c in commands if not options.words or any(w in c for w in options.words)]
    if not chosen:
        parser.error("no command holds those words. They are: " + "; ".join(commands))
    for command in chosen:
        words = arguments(command, options.data)
        print(f"\n{command}{'' if words else ': skipped, for want of DATA'}\n", flush=True)
        if words:
            run = [sys.executable, "-X", "utf8", "-m", *words]
            print(output := subprocess.check_output(run, encoding="utf-8"), flush=True)
            rewrite(commands[command], command, output)


if __name__ == "__main__":
    main()
