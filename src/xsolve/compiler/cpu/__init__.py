"""The CPU target: a problem in each SIMD lane, and groups of lanes on several threads."""
