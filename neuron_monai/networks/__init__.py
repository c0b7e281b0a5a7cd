"""Layers, networks and losses, in plain torch."""
