"""Variables in their own shapes, restated as the flat vectors that the solver takes."""
