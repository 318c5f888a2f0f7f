"""Keeps an op's solves in a file, from one run to the next."""
