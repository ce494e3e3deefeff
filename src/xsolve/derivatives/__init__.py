"""Derivatives as programs.

An operation has one rule, for reverse mode, written with other operations. Running it on a `tape`
records it; the recording is one more operation, which the engines run and which has a rule in turn.
Forward mode is the reverse mode of that rule. So every order, in both modes, runs as a kernel.
"""
