"""`Study`, and the workflows: init, check, run, status and replay."""
