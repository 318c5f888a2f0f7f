"""What several examples share: solvers, grids and file readers."""
