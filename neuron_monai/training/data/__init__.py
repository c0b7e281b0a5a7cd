"""What a network learns from: data folders, crops and their targets."""
