"""The sources' wavelets: their samples, their frequency bands and their start times."""
