"""What makes the solvers. Start with base.py."""
