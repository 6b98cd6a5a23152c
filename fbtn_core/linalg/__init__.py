"""Linear maps, Hessians, prox Jacobians and the Newton systems made of them."""
