"""From measurement files to NumPy arrays, without JAX.

`files` sends each file to its format's reader, which returns `Column`s. `roles` and `units` work
out what the columns mean, and `sweeps` and `records` assemble them.
"""
