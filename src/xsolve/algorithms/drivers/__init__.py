"""The methods put to work: in blocks for large matrices, and behind one interface."""
