"""The warnings about a fit. Start with checks.py."""
