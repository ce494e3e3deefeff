"""Runs the task that it is handed: as a kernel, an array operation at a time, or on LAPACK."""
