"""Splitting work into runs that fit a budget of memory."""

# The number of floats that one working array may hold.
_WORKING_SIZE = 2**23


def batches(count: int, each: int, budget: int) -> list[slice]:
    """Split `count` items of `each` numbers into runs of about `budget` numbers."""
    step = max(1, budget // each)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def chunks(count: int, floats_each: int, size: int | None = None) -> list[slice]:
    """Split `count` items into runs that fit one working array, or runs of a given size."""
    return batches(count, 1, size) if size else batches(count, floats_each, _WORKING_SIZE)
