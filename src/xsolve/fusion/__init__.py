"""`fuse`: turns a user's function into one more operation.

The function is called once on `symbols`, which note its steps on a tape. `entrywise`, `reductions`,
`shapes` and `products` say what each function means; `spellings` finds them by NumPy's, PyTorch's
and the Array API's names. The recording then has engines and derivatives like any operation.
"""
