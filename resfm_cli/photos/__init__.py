"""Finding and decoding photos and video; EXIF, masks and camera grouping."""
