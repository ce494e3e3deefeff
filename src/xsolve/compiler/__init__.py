"""Compiles an Array API function of small matrices into one kernel over a batch.

`tracing` records the function as a graph. `lowering` turns that into LLVM IR with one problem in
each lane, and `cpu` or `cuda` wraps the result as a kernel. Nothing here knows any linear algebra.
"""
