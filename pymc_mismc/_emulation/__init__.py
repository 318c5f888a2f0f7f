"""Fits a table of solves, and wraps a `Target` with the fit. It calls no solver by itself."""
