"""`numpy.linalg` and `torch.linalg` with their own conventions, on top of the operations."""
