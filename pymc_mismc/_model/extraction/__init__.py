"""Reads a PyMC model: its coordinates, graphs, estimated quantities and labels."""
