"""Tune the inflation for two ensemble sizes with `torchassim sweep`, and read its table.

Add `run.devices=2` to the command for two runs at a time. An optional argument is the number of cycles.
"""

import subprocess
import sys
from pathlib import Path

import pandas as pd

cycles = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
out = Path("runs/inflation")
out.mkdir(parents=True, exist_ok=True)
(out / "twin.yaml").write_text(f"""
data:
  simulate: {{cycles: {cycles}}}
model:
  dynamics: {{type: Lorenz96, size: 40, forcing: 8}}
  initial: {{near_truth: 0.01}}
  observation_error: {{type: Diagonal, variance: 1}}
filter:
  analysis: {{type: ETKF}}
run: {{burn_in: {cycles // 5}, scores: [rmse], progress: false}}
""")

over = ["--over", "filter.members=20,40", "--over", "filter.inflation=1.02,1.1"]
subprocess.run([sys.executable, "-m", "torchassim", "sweep", out / "twin.yaml", *over, "--out", out], check=True)

table = pd.read_csv(out / "sweep.csv")
best = table.loc[table.groupby("filter.members")["scores.rmse"].idxmin()]
print("\nThe best for each size:", best[["filter.members", "filter.inflation", "scores.rmse"]], sep="\n")
