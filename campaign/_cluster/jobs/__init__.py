"""Runs as batch jobs, which need nothing but the campaign folder.

The driver writes all the runs into a `queue` in that folder, and a `submitter` starts jobs. Each
job takes runs from the queue until it is empty, and saves their results in the inbox. The job's
own loop, and the driver's, are in `campaign._driver`.
"""
