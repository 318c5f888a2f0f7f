"""The SMC layer: the coupled sampler for one index, in NumPy and SciPy alone."""
