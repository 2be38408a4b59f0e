"""A Dask cluster that someone else runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from campaign._cluster.base import Cluster, Size
from campaign._spec.sections import Site
from campaign._util.errors import CampaignError

if TYPE_CHECKING:
    from distributed import Client


class ExistingCluster(Cluster):
    """Joined by the address in `site`, or through the user's own client, which stays open."""

    startup_seconds = 0.5

    def __init__(self, site: Site, base: Path, client: "Client | None" = None) -> None:
        super().__init__()
        self._site, self._base, self._users_client = site, base, client

    def capacity(self, run: Size) -> int:
        return max(self.slots(run), 1)

    def slots(self, run: Size) -> int:
        slots = super().slots(run)
        if not slots and (workers := self.workers()):
            most = max(worker["nthreads"] for worker in workers.values())
            raise CampaignError(
                f"No worker of this cluster has room for one run: the largest has {most} threads. "
                "Lower `cores` or `memory` under [simulator], or start larger workers."
            )
        return slots

    def placement(self, run: Size) -> dict[str, Any]:
        workers = self.workers()
        fitting = [address for address, w in workers.items() if self._size_of(w).holds(run)]
        if not self._needs_several_threads(run):
            return {}
        # Given a list, Dask picks the least busy. Without one, it takes many workers in turn.
        return {"workers": fitting, "allow_other_workers": True}

    def batches_per_slot(self, run: Size) -> int:
        # A spare batch would wait in a free thread, from which no idle worker can steal it.
        return 1 if self._needs_several_threads(run) else 2

    def _needs_several_threads(self, run: Size) -> bool:
        """Whether a run needs more than the one thread that Dask gives its task."""
        return any(self._size_of(w).holds(run) < w["nthreads"] for w in self.workers().values())

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None and client is not self._users_client:
            client.close()

    def _start(self) -> "Client":
        if self._users_client is not None:
            return self._users_client
        from distributed import Client, Security

        site = self._site
        files = {"tls_ca_file": site.tls_ca_file, "tls_client_cert": site.tls_cert}
        files["tls_client_key"] = site.tls_key
        paths = {key: str(self._base / Path(v).expanduser()) for key, v in files.items() if v}
        try:
            # With no files here, Dask's own configuration supplies them.
            security = Security(require_encryption=True, **paths) if paths else None
            return Client(site.scheduler, security=security, timeout=15, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise CampaignError(
                f"Cannot join the Dask scheduler at {site.scheduler}: {error}. Check the address "
                "and, for tls://, `tls_ca_file`, `tls_cert` and `tls_key` under [cluster]."
            ) from None
