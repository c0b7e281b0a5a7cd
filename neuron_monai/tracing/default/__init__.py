"""The default tracer, which works on sparse evidence and so on a stack of any size."""
