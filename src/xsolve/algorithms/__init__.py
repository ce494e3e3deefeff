"""The mathematics, as pure functions of an Array API namespace `xp` and arrays.

Every array has two trailing axes, so a vector is a column and a number is 1×1. Axes before those
are a batch. Python loops run over shapes, never over the batch, and nothing branches on a value.

Start with `substitution`, `lu`, `cholesky`, `gram_schmidt`, `householder` and `givens`.
"""
