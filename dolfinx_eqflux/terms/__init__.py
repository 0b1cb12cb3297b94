"""The terms of the bound beside the stress, and their constants."""
