"""Questions put to emulators: `predict`, `sensitivity`, `optimize` and `refine`.

All four read their quantities with `quantities`. `optimize` leaves its numerics to `search`, and
`refine` to `survey`, `forecast` and `allocation`.
"""
