"""A proximal step after each step of an optimizer."""
