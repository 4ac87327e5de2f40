"""Frozen options of a model or a profile, and their form in a saved file."""

from dataclasses import fields
from typing import Any, ClassVar

from pymc_sphere.sphere.sites import Array

_CLASSES: dict[str, type["Settings"]] = {}


class Settings:
    """A frozen dataclass that converts to and from plain JSON values."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    #: What a file means by leaving out an option that was added after it was written.
    _if_unsaved: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        # Files name only the package's own classes, so loading one never runs other code.
        if cls.__module__.startswith("pymc_sphere."):
            _CLASSES[cls.__name__] = cls

    def _set(self, **values: Any) -> None:
        """Replace options by their checked form, during construction."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _describe(self) -> dict[str, Any]:
        """Return the options as JSON values."""
        options = {option.name: getattr(self, option.name) for option in fields(self)}
        described = {k: v._describe() if isinstance(v, Settings) else v for k, v in options.items()}
        return {"class": type(self).__name__, **described}

    def _arrays(self) -> dict[str, tuple[tuple[str, ...], Array]]:
        """Return, with their dims, the options that are too large for `_describe`."""
        return {}

    @classmethod
    def _array_options(cls, arrays: dict[str, Array]) -> dict[str, Any]:
        """Undo `_arrays`."""
        return {}


def rebuild(description: Any, arrays: dict[str, Array] | None = None) -> Any:
    """Undo `Settings._describe` and `Settings._arrays`."""
    if not isinstance(description, dict):
        return description
    options = {name: rebuild(value) for name, value in description.items()}
    if "class" not in options:
        return options
    if (name := options.pop("class")) not in _CLASSES:
        raise ValueError(
            f"The file needs the class {name!r}, which this pymc-sphere does not have."
        )
    kind = _CLASSES[name]
    return kind(**kind._if_unsaved | options, **kind._array_options(arrays or {}))
