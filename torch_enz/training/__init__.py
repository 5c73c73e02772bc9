"""Sparsity in networks: a loss term, a pruning schedule and a report."""
