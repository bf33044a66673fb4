"""Long studies. Run each from the checkout as `./run python -m experiments.NAME`."""
