"""Lowers a tape to scalar operations. Each module holds the rules for one family of tensor operations."""

from torchcon.trace.lowering import convolution, indexing, linear_algebra, pointwise, products, reductions, tables
from torchcon.trace.lowering.walk import lower

__all__ = ["convolution", "indexing", "linear_algebra", "lower", "pointwise", "products", "reductions", "tables"]
