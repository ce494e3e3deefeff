"""Choosing among, and running on, the eager, fused and native engines."""
