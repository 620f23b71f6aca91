"""The choice of what runs a study's loop: Python on the host, or one program on a device.

On a CPU, both drivers do about the same work once compiled. But the host driver's NumPy runs on one
core at a time, while the device driver uses every core and takes longer to compile. The choice
follows from the study and the cores, not from a clock, so that a rerun repeats it.
"""

from masked_reliability.runtime.compiler import device
from masked_reliability.runtime.cores import usable_cores
from masked_reliability.runtime.jobs import Task
from masked_reliability.studies.on_device import OnDevice
from masked_reliability.studies.setup import Setup

DRIVERS = ("host", "device")

# Rough times in seconds, on one core, from benchmarks/targets.py. Only their ratios matter.
_COMPILING = 10.0  # The further time to compile one whole search.
_STEP = 2e-6  # NumPy's part of a Newton step takes this times (parameters + 2).
_EVALUATION = 1.2e-8  # A Weibull component at one time, with its derivatives.
_STEPS = 8  # The Newton steps in a fit, over all its starts.
_OUTSIDE_STEPS = 0.3  # The share of NumPy's work that remains if the Newton steps are compiled.


def task_for(
    setup: Setup, driver: str | None, chunk_size: int | None, reps: int, is_local: bool
) -> Task:
    """Return the task that runs a study: in Python ("host"), or compiled whole ("device").

    With no ``driver``, the one that should be quicker is chosen. Unless ``is_local``, an executor
    runs the task, whose workers each have an interpreter of their own.
    """
    on_device = OnDevice.of(setup.analysis, chunk_size, setup.design.generate is not None)
    if driver is None:
        quicker = device().platform != "cpu" or (is_local and _repays_compiling(on_device, reps))
        driver = "device" if quicker else "host"
    return on_device if driver == "device" else setup.analysis


def _repays_compiling(task: OnDevice, reps: int) -> bool:
    """Say whether compiling the whole study should save more time than it costs on this CPU."""
    if task.needs_host:
        return False
    replications, cores = task.analysis.replications, usable_cores()
    in_numpy = _STEP * (replications.procedure.system.size + 2)
    on_all_cores = (in_numpy + _EVALUATION * replications.cost) / cores
    on_one_core = in_numpy * (_OUTSIDE_STEPS if replications.is_small else 1)
    kinds = len(task.refits)
    steps = _STEPS * reps * (1 + kinds * (task.analysis.questions.resamples or 0))
    return steps * (on_one_core - on_all_cores) > _COMPILING * (1 + kinds)
