"""The emulator file, its upgrades, and the cache of fitted stages."""
