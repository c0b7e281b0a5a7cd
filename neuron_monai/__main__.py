"""`python -m neuron_monai` is the `neuron-monai` command."""

from neuron_monai.cli import main

if __name__ == "__main__":
    main()
