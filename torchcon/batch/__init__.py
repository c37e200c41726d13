"""Batches of rows: selecting and merging them, tensor helpers, sparse matrices, and nested layouts."""
