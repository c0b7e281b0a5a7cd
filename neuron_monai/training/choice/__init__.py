"""Choosing among trained models by how they trace what they were not taught."""
