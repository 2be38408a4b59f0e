"""The campaign folder. One writer holds the lease; any number of readers need nothing.

A finished run travels inbox → journal → Zarr, and is durable at each step before it leaves the
one before. Readers look in the same order, so they never miss a run that is on its way.
"""
