"""The one warning of the solvers."""


class RecoveryWarning(UserWarning):
    """Issued once by a call in which some problem did not converge, or has an answer that is not to be trusted.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", te.RecoveryWarning)
        ...     result = te.recover(*te.analysis.make_problem(k=500, dynamic_range=0)[:2])
        >>> bool(result.converged)
        False
    """
