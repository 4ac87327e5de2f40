"""What the user typed."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

READING = (
    "var",
    "select",
    "covariates",
    "lat",
    "lon",
    "time",
    "missing",
    "decimal",
    "date_format",
    "encoding",
    "cells",
)


def flag(keyword: str) -> str:
    """Spell a keyword as a flag."""
    return "--" + keyword.replace("_", "-")


@dataclass(frozen=True)
class Options:
    """A subcommand's arguments. A flag left out is absent, so the library's default holds."""

    command: str
    values: dict[str, Any]
    #: The keywords of all the subcommand's flags.
    known: Collection[str]

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def get(self, name: str, default: Any = None) -> Any:
        """Return one argument, if it was given."""
        return self.values.get(name, default)

    def given(self, *names: str) -> dict[str, Any]:
        """Return those of the arguments that were given, as keywords."""
        return {name: self.values[name] for name in names if name in self.values}

    def refuse(self, names: Collection[str], situation: str) -> None:
        """Refuse flags that would otherwise be ignored."""
        if unused := [flag(name) for name in self.given(*names)]:
            raise ValueError(f"Leave out {', '.join(unused)}, which cannot be used {situation}.")
