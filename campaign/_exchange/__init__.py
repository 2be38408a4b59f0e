"""Import runs from a table into a campaign folder, and export them again.

An import first builds a `checked_table`: each column's role (`roles`), the `runs`, and the `inputs`
(`kinds`, `grouping`). Then `placing` numbers the runs and writes them.
"""
