"""The long run: `make search ARGS="--sequences 10000 --seed 1 --processes 2"`."""

import argparse
import multiprocessing
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from surgeline_core.realtime.setup import keep_blas_to_one_thread
from tests.search.invariants import INVARIANTS
from tests.search.plants import PLANTS
from tests.search.put_back import FAULTS, search_with
from tests.search.search import search


def search_plant(plant, sequences, seed):
    began = time.process_time()
    tally = search(plant, sequences, seed)
    seconds = time.process_time() - began
    for finding in tally.findings.values():
        finding.shorten()
    return tally, seconds, [finding.describe() for finding in tally.findings.values()]


def print_counts(title, counts):
    print(f"\n{title}")
    for name, count in counts:
        print(f"  {name:<40}{count:>8}")


def main():
    parser = argparse.ArgumentParser(prog="make search", description="Search for moves that break a safety rule.")
    parser.add_argument("--sequences", type=int, default=10_000, help="in all, shared among the plants")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=PLANTS, metavar="PLANT")
    parser.add_argument("--no-put-back", action="store_true", help="skip the search for faults that are put back in")
    options = parser.parse_args()
    keep_blas_to_one_thread()  # for the processes that start below
    run = partial(search_plant, sequences=-(-options.sequences // len(options.plants)), seed=options.seed)
    began, sequences, visited, exercised, broken = time.perf_counter(), 0, Counter(), Counter(), 0
    print(f"{'Plant':<22}{'Sequences':>10}{'Scans':>10}{'Ran away':>10}{'CPU, s':>8}{'Broken clauses':>16}")
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        for plant, (tally, seconds, findings) in zip(options.plants, pool.map(run, options.plants), strict=True):
            counts = f"{tally.sequences:>10}{tally.scans:>10}{tally.ran_away:>10}{seconds:>8.1f}{len(findings):>16}"
            print(f"{plant:<22}{counts}", *findings, sep="\n  ", flush=True)
            sequences, broken = sequences + tally.sequences, broken + len(findings)
            visited += tally.visited
            exercised += tally.exercised
        seconds, faults = time.perf_counter() - began, [] if options.no_put_back else list(FAULTS)
        found = dict(zip(faults, pool.map(partial(search_with, seed=options.seed), faults), strict=True))
    print_counts("Sequences that visited", ((", ".join(state), count) for state, count in sorted(visited.items())))
    clauses = [f"{invariant.__name__}.{clause}" for invariant in INVARIANTS for clause in invariant.clauses]
    print_counts("Sequences that exercised", ((clause, exercised[clause]) for clause in clauses))
    if found:
        needed = ((fault, finding.sequence if finding else "MISSED") for fault, finding in found.items())
        print_counts("Sequences until a fault that was put back in was found", needed)
    print(f"\n{sequences} sequences in {seconds:.0f} s, seed {options.seed}: {broken} broken clauses")
    return 1 if broken or None in found.values() else 0


if __name__ == "__main__":
    sys.exit(main())
