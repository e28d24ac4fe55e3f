"""From a measurement to a controller to deploy: the limits, the objective and the structure."""
