"""A loop in an engineer's terms: margins and time responses, of the mean plant and of draws."""
