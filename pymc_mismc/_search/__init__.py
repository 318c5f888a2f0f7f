"""Samples a cheap `Target`, and says how well. Begin with `posterior.py`."""
