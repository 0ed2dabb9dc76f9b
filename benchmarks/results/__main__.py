"""`make results`: simulate the figures of the plants' pages, of the NMPC page and of `identify`, and print them."""

import argparse
import importlib

from surgeline_core.realtime.setup import keep_blas_to_one_thread

PAGES = ("gt2252", "wet_gas", "co2_injection", "recycle_loop", "series_train", "nmpc", "identify")

parser = argparse.ArgumentParser(prog="make results ARGS=", description=__doc__)
parser.add_argument("pages", nargs="*", help=f"of {', '.join(PAGES)}")
pages = parser.parse_args().pages or PAGES
if strangers := set(pages) - set(PAGES):
    parser.error(f"no such page: {', '.join(strangers)}")
keep_blas_to_one_thread()
for page in pages:
    print(f"\n{page}")
    for line in importlib.import_module(f"benchmarks.results.{page}").figures():
        print(f"  {line}", flush=True)
