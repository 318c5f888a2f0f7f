"""Runs a PyTensor graph written for one point on a whole array of particles."""
