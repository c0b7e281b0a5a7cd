"""SPE-DNR's training samples."""
