"""The way from a public function to an engine: operands, errors, the short path, settings."""
