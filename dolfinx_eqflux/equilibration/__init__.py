"""From a problem to a stress: one module a method, and the residuals that they share."""
