"""The regions that a Nyquist curve should stay in, and their crossing rates."""
