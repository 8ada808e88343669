"""Each command's run from input to output, and the folder that it writes to."""
