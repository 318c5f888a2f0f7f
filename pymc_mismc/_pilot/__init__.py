"""The loop that learns a model and freezes rounds on what it has learnt. Begin with `loop.py`."""
