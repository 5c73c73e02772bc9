"""The one warning of the solvers."""


class RecoveryWarning(UserWarning):
    """Issued once by a call in which some problem did not converge, or has an answer that is not to be trusted."""
