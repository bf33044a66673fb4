"""Tables 1–7 and Figures 1–2 of the paper, ours beside the published ones."""
