"""The `xsolve-bench` command: xsolve beside its peers, on this machine."""
