"""The napari plugin: readers, a writer, sample data and a dock widget over `proofreading`."""
