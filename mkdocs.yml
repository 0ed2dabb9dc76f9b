site_name: Surgeline
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false                   # it would come from the internet
  icon:
    logo: material/fan
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight]
  palette:
    primary: blue grey
    accent: blue
extra_css: [assets/manual.css]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]   # the plugin `offline` would load its own from the internet

plugins:
  - search:
      separator: '[\s\-.,:=<>\[\]()"`/]+'
  - offline
hooks: [doc_tools/mkdocs_hooks.py]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - how-to/bring-up.md
      - Prepare a config:
          - how-to/fit-map.md
          - how-to/hardware.md
          - how-to/tune.md
          - how-to/identify.md
      - Reach the rig:
          - how-to/connect.md
          - how-to/plc-examples.md
          - how-to/watchdog.md
          - how-to/commission.md
      - Test:
          - how-to/hil.md
          - how-to/sweeps.md
          - how-to/timing.md
      - Operate:
          - how-to/operator-page.md
          - how-to/recordings.md
          - how-to/scada.md
          - how-to/security.md
          - how-to/containers.md
      - Maintain:
          - how-to/upgrade.md
          - how-to/extending.md
  - Reference:
      - reference/glossary.md
      - reference/alarms.md
      - Names:
          - reference/commands.md
          - reference/config.md
          - reference/tags.md
          - reference/python.md
      - Files:
          - reference/scenarios.md
          - reference/reports.md
          - reference/files.md
          - reference/state-directory.md
      - Protocols:
          - reference/opcua-client.md
          - reference/modbus.md
          - reference/pubsub.md
          - reference/opcua-server.md
          - reference/http-api.md
      - Plants:
          - reference/plants/gt2252.md
          - reference/plants/wet_gas.md
          - reference/plants/co2_injection.md
          - reference/plants/recycle_loop.md
          - reference/plants/series_train.md
  - Explanation:
      - explanation/surge-protection.md
      - explanation/safety.md
      - explanation/tuning.md
      - explanation/commissioning.md
      - explanation/nmpc.md
      - explanation/performance.md
      - explanation/kernels.md
      - design.md
