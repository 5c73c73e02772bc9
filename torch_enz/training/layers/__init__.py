"""Which weights of a model are selected, what their axes mean, and how they are sharded."""
