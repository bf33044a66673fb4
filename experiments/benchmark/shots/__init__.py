"""Time to a given error of a shot gather, against Devito and Deepwave."""
