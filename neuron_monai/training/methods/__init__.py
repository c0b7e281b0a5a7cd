"""Ways to train that go beyond a loss."""
