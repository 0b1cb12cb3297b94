"""Shows results: as rounded numbers, as pictures and as files. Knows nothing of Stokes."""
