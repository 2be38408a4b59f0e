"""The report: one HTML page that needs nothing else.

`page.SECTIONS` lists the sections. Each is a function that returns `blocks`, which hold plain
text and pictures and never markup, so that the one template escapes everything.
"""
