"""Features, the choice of pairs, descriptor search and geometric verification."""
