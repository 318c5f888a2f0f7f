"""What every layer may use: indices, limits, errors and the `Target` protocol."""
