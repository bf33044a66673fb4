"""The shapes of transducers and of receiving surfaces, one a file."""
