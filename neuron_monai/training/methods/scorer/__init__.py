"""Fitting the default tracer's scorer."""
