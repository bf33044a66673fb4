"""The output folder, its files, the report, and stopping at a signal."""
