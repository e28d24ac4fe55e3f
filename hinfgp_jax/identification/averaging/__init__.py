"""From the structures that the search met to one Gaussian process."""
