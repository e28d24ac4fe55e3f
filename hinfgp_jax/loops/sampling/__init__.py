"""A plant as a digital controller sees it: through a hold, a delay and a sampler."""
