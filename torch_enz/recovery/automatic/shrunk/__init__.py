"""The estimates that shrink instead of selecting: the elastic net, and the posterior mean under a learned prior."""
