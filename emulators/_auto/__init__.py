"""The `auto` method: emulators that move, stretch, reshape and mix laws, and their average.

`model` predicts, with NumPy alone. The rest fits, starting from `method`. See docs/auto.md.
"""
