"""Ops that call a user's solver: in this process, broadcast over subjects, or on a server."""
