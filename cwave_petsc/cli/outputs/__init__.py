"""The output folder, its files, the report and the progress line."""
