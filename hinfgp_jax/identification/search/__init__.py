"""The search over structures and their hyperparameters."""
