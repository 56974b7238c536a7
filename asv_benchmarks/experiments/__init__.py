"""The experiments of Hirano's paper, one group to a module."""
