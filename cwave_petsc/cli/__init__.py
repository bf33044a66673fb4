"""The cwave command: options in, report out."""
