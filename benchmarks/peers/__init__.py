"""The benchmark problems in other tools. A controller is `step(x, last u, set points)`; a filter, `step(u, y)`."""
