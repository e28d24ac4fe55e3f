"""The adaptive integral over frequency, its derivatives, and the search for a level."""
