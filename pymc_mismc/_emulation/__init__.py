"""Fits a table of solves, and wraps a `Target` with the fit. Begin with `fitting.py`."""
