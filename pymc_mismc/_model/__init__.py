"""The model layer: turns a PyMC model into a `Target`. Only this layer imports PyTensor."""
