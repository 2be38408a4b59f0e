"""`calibrate`: the posterior of the inputs, given observed outputs.

`observed` and `data_table` read the data. `emulated` and `local` give them a likelihood, `sampling`
draws from the posterior, `inference` narrows in on it, and `diagnosis` says what to doubt.
"""
