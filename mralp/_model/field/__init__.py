"""The Gaussian field: a kernel in a space, with its parameters. Start with component.py."""
