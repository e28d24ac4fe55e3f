"""What is known of a plant that is not stable, so that the rest can be fitted as a stable model."""
