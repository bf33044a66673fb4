"""The explicit path's one set-up and one time loop, for a single run and for a survey."""
