"""The service: a queue folder, one thread for each campaign in it, and a read-only HTTP API.

The commands and the service communicate only through the queue folder (`folder`). `dispatching`
and `submission_thread` run the campaigns. `api` reads files through `catalogue`, and shares no
memory with them.
"""
