"""The choice between the two drivers of a study."""

from masked_reliability.runtime.compiler import device
from masked_reliability.runtime.jobs import Task
from masked_reliability.studies.on_device import OnDevice
from masked_reliability.studies.setup import Setup

DRIVERS = ("host", "device")


def task_for(setup: Setup, driver: str | None, chunk_size: int | None, reps: int) -> Task:
    """Return the task that runs ``reps`` replications by this driver, or by the quicker one."""
    if driver == "host" or (driver is None and device().platform == "cpu"):
        return setup.analysis
    return OnDevice.of(setup.analysis, chunk_size, setup.design.generate is not None)
