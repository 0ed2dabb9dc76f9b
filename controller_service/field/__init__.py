"""The links to the plant, and the cycle that runs the scan against one.

A new protocol of requests and answers needs:

1. A folder here, with a `Connector` and a `Connection` (polling/connection.py), and its name among the layers in
   pyproject.toml. The deadlines, the reconnection, `check --connect` and the test bench then work with it.
2. Its settings in surgeline_core/schema: a name in `transport`, and an address in `TagMapping`.
3. A branch in transports.py.

Any other kind of protocol subclasses `LiveLink` (link.py), as pubsub/ does.
"""
