"""Run a subcommand, and turn its outcome into output and an exit status."""

import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import import_module

from pymc_sphere._signals import watching
from pymc_sphere.cli.flags import parse

FAILED, INTERRUPTED = 1, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run `pymc-sphere` with these arguments, and return its exit status."""
    try:
        options = parse(argv)
    except SystemExit as done:
        return int(done.code or 0)
    # Only now, so that help does not wait for it.
    from pymc_sphere.cli.console import Console

    console = Console(options)
    try:
        with watching(keep=options.command == "fit") as watch:
            # Whatever a library prints must stay out of the results.
            with console.listening(), redirect_stdout(sys.stderr):
                result = import_module(f"pymc_sphere.cli.{options.command}").run(options, console)
            console.show(result)
    except KeyboardInterrupt as interrupt:
        console.complain("interrupted", str(interrupt) or "Stopped before the work was done.")
        return INTERRUPTED
    except Exception as error:
        # An interrupt during an import, or in compiled code, can come out as another error.
        if watch.caught and not isinstance(error, OSError):
            console.complain("interrupted", "Stopped before the work was done.")
            return INTERRUPTED
        if not isinstance(error, ValueError | TypeError | OSError | MemoryError | ImportError):
            raise
        console.complain("error", str(error) or type(error).__name__)
        return FAILED
    return INTERRUPTED if watch.caught else result.status
