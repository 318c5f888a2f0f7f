"""Runs those graphs on particles. Begin at `target.py`."""
