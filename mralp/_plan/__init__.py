"""Partitions, knots and projections: points in, a Plan out."""
