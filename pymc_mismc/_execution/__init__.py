"""The execution layer: workers, checkpoints and progress."""
