"""From data to a posterior: tuning a given prior, or choosing one."""
