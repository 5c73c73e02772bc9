"""The searches for the support of a least-squares fit."""
