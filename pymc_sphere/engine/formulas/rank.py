"""Finding the terms whose columns other terms make up."""

from collections import Counter

import numpy as np

from pymc_sphere.sphere.sites import Array

# A column repeats others if they leave less than this share of its spread, which allows for
# single precision. Below the second share, what is left of a harmonic is rounding error.
_REPEATED, _ROUNDING = 1e-4, 1e-9


def repeats(design: Array, names: list[str], first: int) -> dict[str, list[str]]:
    """Map each term from the column `first` on that repeats others to those. Columns have names."""
    owners, lengths = np.array(names), np.linalg.norm(design, axis=0)
    # The triangle has the design's lengths and angles, in far fewer rows.
    columns = np.linalg.qr(design / np.where(lengths > 0, lengths, 1), mode="r")
    kept, found = list[int](), dict[str, list[str]]()
    directions, widths = np.empty((len(columns), 0)), Counter(names)
    # Of nested factors the finer comes first, so that the coarser is the one to leave out.
    later = sorted(range(first, len(names)), key=lambda k: -widths[names[k]])
    for k in [*range(first), *later]:
        left = columns[:, k]
        # A second pass removes the first one's rounding error.
        for _ in range(2):
            left = left - directions @ (directions.T @ left)
        if (length := np.linalg.norm(left)) > (_ROUNDING if k < first else _REPEATED):
            kept.append(k)
            directions = np.column_stack([directions, left / length])
        elif k >= first and names[k] not in found:
            weights = np.linalg.lstsq(columns[:, kept], columns[:, k])[0]
            others = owners[kept][np.abs(weights) > 100 * _REPEATED].tolist()
            found[names[k]] = [x for x in dict.fromkeys(others) if x != names[k]]
    return found


def refuse_repeats(found: dict[str, list[str]], option: str) -> None:
    """Refuse a formula in which `repeats` found any."""
    if found:
        causes = [f"{k} repeats {' and '.join(x) or 'itself'}" for k, x in found.items()]
        raise ValueError(
            f"{option} is rank deficient: the term {'; '.join(causes)}. The data cannot tell "
            f"their effects apart. Leave {' and '.join(found)} out, or give categories a group "
            "effect, as in (1|name)."
        )


def refuse_constants(columns: Array, labels: list[str], option: str) -> None:
    """Refuse a formula's columns that are the same in every row."""
    if constant := [k for k, x in zip(labels, columns.T, strict=True) if np.ptp(x) == 0]:
        raise ValueError(
            f"{option} is rank deficient: {constant[0]!r} is the same in every row, as where no "
            "row has a pair of categories. Leave its term out, or give the pairs a group effect, "
            "as in (1|first:second)."
        )
