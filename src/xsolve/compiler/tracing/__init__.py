"""Records an Array API function of one problem as a graph of real numbers."""
