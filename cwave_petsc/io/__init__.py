"""Reading models, tables and observed data; writing traces, snapshots and checkpoints."""
