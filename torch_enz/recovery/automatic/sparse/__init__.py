"""The searches for a least-squares fit on a small support, and the error to expect of one."""
