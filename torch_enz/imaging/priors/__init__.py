"""The two priors, as denoisers of white noise with σ = 1."""
