"""Pruning a trained model at once, by refitting each layer to what it computed before."""
