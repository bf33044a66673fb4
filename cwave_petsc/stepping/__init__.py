"""The time loop, its start, its monitors and its energy."""
