"""The `surgeline` command line. `main` is the entry point.

The commands:

- `services`: demo, plant and control.
- `simulate`, `hil`, `jitter`, `check`, `tags`: the command of that name.
- `configs`: init and list.
- `recordings`: report, export, replay and audit.
- `maps`, `identification`, `tuning`: fit-map, identify and tune.
- `access`: users, certs and provision.

`main` imports all of these at every start, so they import heavy modules only inside their commands. The same holds for
the shared `options`, `table_flags` and `plain_text`. The remaining modules are imported only when a command needs them:
`results`, `run_sweep` and `run_replay` give out results, and `progress` shows a progress bar.

A command's docstring is its help text.
"""
