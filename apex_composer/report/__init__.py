"""Run folders to one HTML page, and the tables that the page and the terminal share. No torch."""
