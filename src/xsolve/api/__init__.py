"""The public functions and the factor objects: check the arguments, choose an engine, call."""
