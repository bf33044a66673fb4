"""Speed and memory, as ratios that are measured in one run."""

import os

os.environ["OMP_NUM_THREADS"] = "1"  # as the peers have; the part `threads` asks for more
