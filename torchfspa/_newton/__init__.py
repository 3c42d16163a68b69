"""Newton methods on the KKT conditions. The Newton oracle and the gradient share them."""
