"""Results as files: offline HTML reports and JUnit XML.

- `page`: the HTML page that every report is built on, with `page.css` and `page.js`.
- `trends`, `map_plot`: the plots that several reports share.
- `scenarios`, `sweeps`, `recording`, `timing`: the report of each kind of run. `timing` also prints to the terminal.
- `junit`: verdicts for a CI system.
"""
