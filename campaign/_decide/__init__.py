"""Decisions from emulators: which inputs matter, which are best, and where to run next.

`sensitivity`, `optimizing` and `refining` are the public functions. They leave the numerics to
`indices`, `search` and `batches`, which know only emulators and arrays.
"""
