"""Batched linear algebra. A singular or non-finite row never disturbs the others."""
