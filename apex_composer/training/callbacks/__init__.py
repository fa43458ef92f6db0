"""What happens at Composer's events, with one concern in each file."""
