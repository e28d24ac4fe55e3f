"""Checks of the data against what a fit assumes. Each finding is a warning, and some are doubts."""
