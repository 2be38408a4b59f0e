"""From a folder to its emulators: fit, validate, and tell whether one is stale."""
