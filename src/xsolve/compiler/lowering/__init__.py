"""From a graph to LLVM IR: unrolled for small programs, as loop nests for larger ones."""
