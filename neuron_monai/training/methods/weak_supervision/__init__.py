"""The loop of DDeep3M+, which makes its own labels."""
