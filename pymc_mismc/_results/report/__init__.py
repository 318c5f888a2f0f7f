"""The HTML report. Begin at `page.py`."""
