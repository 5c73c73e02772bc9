"""The solvers whose caller gives λ, and the baselines."""
