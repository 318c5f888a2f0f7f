"""The public entry points, which join the layers."""
