"""Run a case's ensembles on Dask."""

from collections.abc import Iterator
from contextlib import contextmanager

from flowsheet import ModelError, SolverError
from flowsheet.loop.ensemble import default_executor
from flowsheet_cli.output.terminal import stage

_PATIENCE = 10.0  # seconds, for the scheduler and then for its first worker


@contextmanager
def ensembles_on(address: str | None) -> Iterator[None]:
    """With no address they stay on this machine."""
    if address is None:
        yield
        return
    if not address.strip():  # Dask would take this as a request for a cluster of its own
        raise ModelError("--scheduler needs the address that `dask scheduler` prints, as in tcp://HOST:8786.")
    try:
        from distributed import Client
    except ImportError as error:
        raise ModelError('--scheduler needs Dask. Install it with: pip install "flowsheet[dask]"') from error
    stage(f"Connecting to {address}")
    try:
        client = Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise SolverError(f"No Dask scheduler answers at {address}: {error}. Check the address.") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError as error:
            raise SolverError(f"The scheduler at {address} has no workers. Start one: dask worker {address}") from error
        with default_executor(client.get_executor(pure=False)):
            yield
