"""The mesh as arrays: simplices, facets, maps and sampling. It knows nothing of Stokes."""
