"""PostgreSQL, the pincushion and cache nodes, run as child processes on this machine."""
