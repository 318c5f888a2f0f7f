"""Turns the user's settings, and what the pilot has frozen, into a round of seeded tasks."""
