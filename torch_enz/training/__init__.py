"""Sparsity in networks: regularizers, pruning and a report."""
