"""What counts as round-off, and what as negligible. docs/theory.md says what each leaves out."""

# Floors, relative to the size of the values that they concern.

# Of data: coordinates, wall values, continuity. Far from the origin, coordinates have fewer digits.
DATA_ROUND_OFF, DISTANCE_ROUND_OFF = 1e-11, 1e-14
# Of a residual.
RESIDUAL_ROUND_OFF = 1e-12
# Of the classical stress's residual, which comes from an indefinite solve.
CLASSICAL_ROUND_OFF = 1e-10
# Of the difference between a continuous pressure's values in two cells.
PRESSURE_ROUND_OFF = 4e-15
# Of an integral of a product, relative to the factors' norms.
INTEGRAL_ROUND_OFF = 1e-13
# Of a difference that interpolation alone leaves.
INTERPOLATION_ROUND_OFF = 1e-13

# Shares of the bound.

# A constraint counts as met if its defect is below this.
DEFECT_SHARE = 1e-5
CLASSICAL_DEFECT_SHARE = 1e-4
# Data count as resolved if a finer rule changes the bound by less than this.
RESOLVED_SHARE = 0.05
# A residual on the hat functions below this takes no correction.
HAT_RESIDUAL_SHARE = 1e-6
# A divergence below this is not lifted, but reported as a defect.
DIVERGENCE_SHARE = 1e-7
