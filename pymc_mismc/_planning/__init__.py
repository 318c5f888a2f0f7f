"""The planning layer: a pilot adapts to the model, and a frozen `Plan` comes out."""
