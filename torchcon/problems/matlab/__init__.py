"""The part of MATLAB's language in which case files are written: matrices, arithmetic, indexing and ``if``."""
