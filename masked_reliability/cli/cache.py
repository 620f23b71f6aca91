"""The folder in which commands keep their traced and compiled programs."""

import contextlib
import os
import re
from pathlib import Path


def use_cache() -> None:
    """Turn the caches on. Nothing depends on them, so a folder that cannot be made is skipped."""
    # XLA logs an error about tuning hints, which are no CPU feature, whenever it loads a program.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jax
    import platformdirs

    from masked_reliability.estimation.programs import keep_programs_in

    chosen = os.environ.get("MASKED_RELIABILITY_CACHE")
    if chosen == "":
        return
    folder = Path(chosen or platformdirs.user_cache_dir("masked-reliability"))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    keep_programs_in(folder)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def absorb(warning: str) -> bool:
    """Say whether a warning is JAX's about its cache, and remove an entry that it cannot read.

    JAX has already compiled afresh, but would never replace the entry.
    """
    if "persistent compilation cache" not in warning:
        return False
    if unreadable := re.match(r"Error reading .*? for '(\w+)'", warning):
        import jax

        folder = Path(jax.config.values["jax_compilation_cache_dir"])
        with contextlib.suppress(OSError):
            for entry in folder.glob(f"{unreadable[1]}-*-cache"):
                entry.unlink()
    return True
