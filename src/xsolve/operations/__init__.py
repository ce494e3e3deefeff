"""The public functions. Each stands beside the `Operation` that it runs."""
