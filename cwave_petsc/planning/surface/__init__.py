"""Free surfaces between the nodes, on the explicit path. These methods are not the paper's."""
