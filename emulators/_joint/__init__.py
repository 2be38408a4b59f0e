"""The joint law of several outputs and curves: training runs, moved to the inputs asked about.

`runs` gathers the data. `model` draws whole runs, `density` gives their density, and `law` is what
a user queries; these and all that they import need NumPy alone. The package `fitting` fits them.
"""
