"""The model as it trains: its loss, precision, compilation and placement on the ranks."""
