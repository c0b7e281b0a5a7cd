"""SWC files, in and out."""
