"""LAPACK through SciPy, for arrays in host memory."""
