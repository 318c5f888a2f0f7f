"""What a model declares: its resolution, and variables that grow with it."""
