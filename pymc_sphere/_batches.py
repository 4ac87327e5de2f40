"""Splitting work into runs that fit a budget of memory."""


def batches(count: int, each: int, budget: int) -> list[slice]:
    """Split `count` items of `each` numbers into runs of about `budget` numbers."""
    step = max(1, budget // each)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
