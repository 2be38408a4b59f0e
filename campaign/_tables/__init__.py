"""The one reader of users' tables: CSV, TSV, aligned text and xlsx, as people save them.

A file goes bytes (`source`, `workbook`) → cells (`split`) → a header and its rows (`detect`,
`body`, `bulk`) → numbers (`cells`). What could mean two things is refused, never guessed.
"""
