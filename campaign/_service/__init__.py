"""The service: a queue folder, one thread for each campaign in it, and read-only HTTP.

The commands and the service meet only in the queue folder (`folder`). `dispatching` and `job` do
the work. `api` reads through `catalogue`, and shares nothing with them but files.
"""
