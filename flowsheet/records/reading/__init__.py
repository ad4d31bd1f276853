"""From a plant's log to a record: bytes, rows, a table of cells, one series a name, and one time axis."""
