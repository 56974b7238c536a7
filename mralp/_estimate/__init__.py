"""From rows and a model to a fit. Start with estimation.py."""
