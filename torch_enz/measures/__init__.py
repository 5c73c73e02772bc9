"""The mathematics, as pure functions, and its evaluation with a fast backward pass."""
