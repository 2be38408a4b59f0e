"""Which runs a campaign wants: its points, their replicates, and each run's seed."""
