"""What `recover` and `restore` share: both solve b = Ax + noise."""
