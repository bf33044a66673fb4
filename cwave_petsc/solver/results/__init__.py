"""What any run gives: its state, its field on the problem's mesh, its maps and its views."""
