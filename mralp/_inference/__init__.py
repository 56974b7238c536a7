"""From parameters to a likelihood and a posterior. Start with base.py and engines.py."""
