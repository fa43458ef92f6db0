"""The recipe's schema and the run folder. No torch."""
