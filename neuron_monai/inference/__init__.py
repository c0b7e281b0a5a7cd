"""Running a bundle's network: the tiled sliding window and the tuned runtime."""
