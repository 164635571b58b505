"""Speed and memory, as ratios to hand-written SQL within one run."""
