"""Vecchia's approximation, in groups of rows. Start with plan.py and solver.py."""
