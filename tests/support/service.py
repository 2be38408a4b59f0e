"""A real `campaign serve`, and a client of it."""

import re
import threading
import time

import httpx

import campaign
from campaign._service.folder import QueueFolder
from campaign._service.queueing import read_entry
from tests.support.campaigns import Started, wait_until

KERNEL = '[emulator]\nmethod = "kernel"'  # the quickest to fit

# Runs with x above the number in the file `gate` wait, so a test decides how far a campaign gets.
GATED = """
    import pathlib, time
    here = pathlib.Path(__file__).parent
    def simulate(x, seed, rng):
        while x > float((here / "gate").read_text() or 0):
            time.sleep(0.02)
        with open(here / "log", "a") as log:
            print(seed, file=log)
        return x + rng.normal()
"""


class Service(Started):
    def __init__(self, queue, *words, **options):
        super().__init__("serve", "--queue", queue, "--port", 0, *words, **options)
        self.queue, self.output = queue, []
        self._reader = threading.Thread(target=self.output.extend, args=[self.process.stdout])
        self._reader.start()

    def __enter__(self):
        try:
            wait_until(lambda: len(self.output) >= 4 or not self._reader.is_alive())
            found = re.search(r"(http://127.0.0.1:(\d+))/\?token=(\w+)", "".join(self.output))
            assert found, self.output
        except BaseException:
            self.__exit__()
            raise
        self.url, self.base, self.port, self.token = found[0], found[1], int(found[2]), found[3]
        self.http = self.client(headers={"Authorization": f"Bearer {self.token}"})
        return self

    def __exit__(self, *_):
        if hasattr(self, "http"):
            self.http.close()
        self.kill(self.family())
        self._reader.join()
        super().__exit__()

    def client(self, **options):
        return httpx.Client(base_url=self.base, timeout=120, trust_env=False, **options)

    def submit(self, file, **options):
        return campaign.submit(file, queue=self.queue, **options).id

    def entry(self, id):
        time.sleep(0.15)  # tests poll this, and should leave the cores to the service
        return read_entry(QueueFolder(self.queue), id)

    def ended(self, id, state="done"):
        wait_until(lambda: self.entry(id).state not in ("queued", "running", "fitting"), 200)
        entry = self.entry(id)
        assert entry.state == state, entry
        return entry

    def reached(self, id, runs):
        wait_until(lambda: (status := self.entry(id).status) and status.done >= runs, 200)

    def finish(self, code=0):
        self.process.wait(200)
        self._reader.join()
        output = "".join(self.output)
        assert self.process.returncode == code, output
        assert "Traceback" not in output, output
        return output


def gate(file, x):
    (file.parent / "gate").write_text(str(x))
    return file
