"""The driver: it holds a folder, updates it to match its definition, and feeds a back end."""
