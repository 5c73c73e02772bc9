"""Penalties on weights and activations, and the controller that steers them to a count."""
