"""Algorithms 5 and 6 on Dask: the client walks the top of the tree, and workers the subtrees."""
