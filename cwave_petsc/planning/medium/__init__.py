"""From the medium that the user gives to values at the nodes, with density and attenuation."""
