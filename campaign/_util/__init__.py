"""Errors, wording and durable files: what every layer uses."""
