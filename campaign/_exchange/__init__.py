"""Runs in and out of a campaign folder, as tables.

An import goes table → the role of each column (`roles`, `suspects`) → typed inputs (`kinds`)
→ points and replicates (`grouping`, `runs`) → the folder (`joining`, `importing`).
"""
