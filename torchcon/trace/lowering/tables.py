"""Rules for searching a sorted table."""

from typing import Any

from torchcon.trace.algebra import Unsupported
from torchcon.trace.graph import operations as ops
from torchcon.trace.lowering.rules import rule
from torchcon.trace.lowering.values import Known, Real


@rule("searchsorted")
def _searched(
    table: Real, x: Any, *, right: bool = False, side: str | None = None, sorter: Any = None, **_: Any
) -> Real:
    """The number of entries that come before each x."""
    x = table.like(x)
    if sorter is not None:
        raise Unsupported("with a sorter")
    if table.algebra.has_opaque and isinstance(table, Known):  # Only what the result depends on is of interest.
        return x.apply(ops.FLOOR)
    entries, own = table if len(table.shape) == 1 else table[..., None, :], x[..., None]
    return (~(own < entries) if right or side == "right" else ~(own <= entries)).sum(-1)


@rule("bucketize")
def _bucket(x: Any, boundaries: Real, **options: Any) -> Real:
    return _searched(boundaries, x, **options)
