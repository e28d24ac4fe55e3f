"""From measurement files to NumPy arrays, without JAX.

`files` sends each file to its format's reader, which returns `Table`s of `Column`s. `headings`,
`units` and `selection` say what the columns mean, `sweeps` and `records` assemble them, and
`measurement` runs these steps.
"""
