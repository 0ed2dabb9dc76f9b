"""`make bench`: measure each figure against its peer, and print one table. Run it as root on a quiet machine."""

import argparse
import importlib
import sys

from benchmarks.table import MissingToolError, Row, as_markdown
from surgeline_core.realtime.setup import keep_blas_to_one_thread

USUAL = (
    "lateness", "exchange", "pubsub_latency", "shortest_period", "packet_capture", "live_plants", "footprint",
    "ekf_against_filterpy", "simulation_speed", "nmpc_against_acados", "nmpc_against_do_mpc", "law_step_times",
    "report_time", "stop_during_history",
)  # fmt: skip
LONG = ("soak", "sweep_scaling", "log_scaling")


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(USUAL)}; and only if named or with 'all': {LONG}")
    names = parser.parse_args().names or USUAL
    if strangers := set(names) - {*USUAL, *LONG, "all"}:
        parser.error(f"no such benchmark: {', '.join(strangers)}")
    keep_blas_to_one_thread()
    rows = []
    for name in (*USUAL, *LONG) if "all" in names else names:
        print(f"measuring {name}", file=sys.stderr)
        try:
            rows += importlib.import_module(f"benchmarks.{name}").measure()
        except MissingToolError as error:
            rows.append(Row(name, "", "", f"not measured: {error}", "", None))
    print(as_markdown(rows))
    return int(any(row.met is not None and not row.met for row in rows))


if __name__ == "__main__":
    sys.exit(main())
