"""Sums of unlike terms: some go to a solver, and the others are penalised columns beside the data.

Start with plan.py and solver.py.
"""
