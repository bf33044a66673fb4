"""From the command's options and files to a problem, its sources and its data."""
