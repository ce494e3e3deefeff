"""Compiles an Array API function of small matrices into one kernel over a batch.

`trace` records the function as a `graph`. `unrolled` or `looped` lowers that to LLVM IR with one
matrix in each lane, and `cpu` or `cuda` wraps the result as a kernel. Nothing here knows any
linear algebra.
"""
