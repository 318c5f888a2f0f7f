"""The results layer: estimates, diagnostics, ArviZ groups, plots. Only it imports xarray."""
