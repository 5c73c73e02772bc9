"""The posterior under Gaussian sites, and the step of expectation propagation that both kinds of estimate take."""
