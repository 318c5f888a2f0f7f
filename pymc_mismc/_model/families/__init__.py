"""A model that is built anew for each index."""
