"""Controllers that meet certified limits, and where to measure next."""
