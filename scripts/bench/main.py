"""Measures topkd beside its peers, and prints Markdown tables."""

import argparse
from pathlib import Path

import accuracy
import clients
import cluster
import instructions
import live
import pressure
import records
import scale
import speed
import watch
import ways
from wire import built

MODULES = {
    "ways": ways,
    "instructions": instructions,
    "speed": speed,
    "records": records,
    "scale": scale,
    "pressure": pressure,
    "cluster": cluster,
    "clients": clients,
    "watch": watch,
}
PARTS = (*MODULES, "accuracy", "live")

parser = argparse.ArgumentParser(prog="scripts/bench/run", description=__doc__)
parser.add_argument(
    "files", type=Path, nargs="*", help="more streams to score: lines of item<TAB>signed weight"
)
parser.add_argument("--only", choices=PARTS, help="run one part")
parser.add_argument("--seed", type=int, default=1, help="of accuracy's generated streams")
args = parser.parse_args()
built("topkd")  # Before any process is held to one core.
for part, module in MODULES.items():
    if args.only in (None, part):
        module.run()
if args.only in (None, "accuracy"):
    accuracy.run(args.files, args.seed)
if args.only in (None, "live"):
    live.run(args.files)
