"""The primal Stokes pairs. The estimator does not import them."""
