"""The folder in which commands keep their compiled programs."""

import contextlib
import os
import re
import stat
from pathlib import Path

MOST_BYTES = 200 * 2**20
_OURS = re.compile(r"jit_\w+-[0-9a-f]{64}-(cache|atime)|fit-[0-9a-f]{32}\.traced")


def use_cache() -> str | None:
    """Turn on JAX's on-disk compilation cache, or return a warning if its folder is not private.

    If the folder cannot be created, the cache is silently left off.
    """
    # XLA logs an error about tuning hints, which are no CPU feature, whenever it loads a program.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jax
    import platformdirs

    chosen = os.environ.get("MASKED_RELIABILITY_CACHE")
    if chosen == "" or jax.config.values["jax_compilation_cache_dir"] is not None:
        return None
    try:
        folder = Path(chosen or platformdirs.user_cache_dir("masked-reliability")).resolve()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder):
            return (
                f"Others can write to {folder}, so it is not used as a cache of compiled code. "
                "Make it private, or set MASKED_RELIABILITY_CACHE to a folder that is."
            )
        _prune(folder)
    except OSError:
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return None


def _is_private(folder: Path) -> bool:
    """Say whether only this user could add to the folder, or swap it for another."""
    if not hasattr(os, "getuid"):  # Windows keeps a user's own cache folder private.
        return True
    for path in (folder, *folder.parents):
        status = path.stat()
        guarded = path != folder and status.st_mode & stat.S_ISVTX
        if status.st_uid not in (0, os.getuid()) or (status.st_mode & 0o022 and not guarded):
            return False
    return True


def _prune(folder: Path) -> None:
    """Remove the least recently used programs beyond `MOST_BYTES`, and no file of another kind."""
    entries = [(path.stat(), path) for path in folder.iterdir() if _OURS.fullmatch(path.name)]
    total = 0
    for status, path in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
        total += status.st_size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def handle_cache_warning(warning: str) -> bool:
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
