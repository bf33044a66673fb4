"""From a problem and its options to results and files, for the command and for Python alike."""
