"""Stacks, in and out: one module or folder a format, and the table of them in `formats`."""
