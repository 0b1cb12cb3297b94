"""From the pair of a velocity and a stress to numbers, and the verdict on them."""
