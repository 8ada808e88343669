"""Photos with more than 8 bits a value, and their way to 8."""
