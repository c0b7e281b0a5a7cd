"""Training workflows. Configs name the full module path, so that nothing loads MONAI early."""
