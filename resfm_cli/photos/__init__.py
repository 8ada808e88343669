"""Finding and decoding photos; EXIF, masks, and the cameras that they start with."""
