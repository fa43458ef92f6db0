"""Remedies for faults in the dependencies, a file for each; the only place for their private APIs."""
