"""What may be concluded from the finished runs."""
