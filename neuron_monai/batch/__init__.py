"""A run over many stacks: what is done, and which files each gets."""
