"""The types that the stages exchange, with their geometry and file formats."""
