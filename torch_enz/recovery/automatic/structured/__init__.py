"""`recover` where entries are zero or not together: in groups of columns, across the right-hand sides, or both."""
