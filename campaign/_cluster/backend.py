"""The interface between the driver and whatever does its runs."""

from typing import Protocol

from campaign._simulate.messages import Batch, Report


class Backend(Protocol):
    """Takes batches of one simulator's runs, and gives back a report for each."""

    walltime: float  # the seconds that one worker or batch job lasts, or infinity

    def set_demand(self, batches: int) -> None:
        """Say how many batches are submitted or still to come, so that resources can follow."""

    def slots(self) -> int:
        """How many runs can go at once now. Raise `CampaignError` if there will be no more."""

    def is_alive(self) -> bool:
        """Whether submitted batches may still finish, after `slots` has raised."""

    def batches_per_slot(self) -> int:
        """How many batches to keep submitted for each slot."""

    def submit(self, batch: Batch, priority: int) -> None:
        """Queue a batch, without waiting for it."""

    def collect(self, timeout: float) -> list[tuple[Batch, Report]]:
        """The batches that ended since the last call. Wait up to `timeout` seconds for one.

        A batch whose worker died is not an error: its report has `lost` set.
        """

    def close(self) -> None:
        """The driver is leaving. Release whatever cannot go on without it."""
