"""The release number, which the build and the headers of our files both read."""

__version__ = "0.2.0"
