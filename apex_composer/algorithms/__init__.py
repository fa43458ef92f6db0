"""Composer's events in, calls to the method out."""
