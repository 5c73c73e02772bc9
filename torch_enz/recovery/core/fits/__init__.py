"""Least-squares fits on a small support: how they are made and compared, and the error to expect of one."""
