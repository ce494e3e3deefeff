"""The CUDA target: a problem for each thread."""
