"""The HistoryRead service: raw values and aggregates from the recordings."""
