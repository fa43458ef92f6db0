"""What `compare` runs, and what it may conclude from the runs. No torch."""
