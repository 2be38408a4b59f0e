"""The report: one self-contained HTML page.

`page.SECTIONS` lists the sections. Each is a function that returns `blocks`. These hold plain text
and pictures, never markup, so that the one template can escape everything.
"""
