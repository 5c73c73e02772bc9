"""Pruning to a stated sparsity, and the removal of pruned channels."""
