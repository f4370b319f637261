"""The parts of error bounds that several problems share: duality gaps and dual norms."""
