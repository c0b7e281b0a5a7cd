"""Vaa3D's raw and run-length coded stacks."""
