"""How often profile limits of small, hard samples are wrong, as judged by brute force.

Usage: profile_limits.py [samples of each kind] [first seed] [words from the names of some kinds]
"""

import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from brute_force import KINDS, judge

if __name__ == "__main__":
    count, first = (int(a) for a in [*sys.argv[1:3], *[30, 1000][len(sys.argv[1:3]) :]])
    total = Counter()
    for name, kind in KINDS.items():
        if sys.argv[3:] and not any(word in name for word in sys.argv[3:]):
            continue
        tally = Counter()
        for seed in range(first, first + count):
            if (verdict := judge(kind, seed)) is not None:
                faults, cautions = verdict
                tally.update(fits=1, warned=bool(cautions), wrong=bool(faults))
                tally.update(wrong_in_silence=bool(faults) and not cautions)
                for fault in faults:
                    print(f"  seed {seed}: {fault}", [c[:36] for c in cautions], flush=True)
        print(f"{name}: {dict(tally)}", flush=True)
        total.update(tally)
    print(f"All: {dict(total)}")
