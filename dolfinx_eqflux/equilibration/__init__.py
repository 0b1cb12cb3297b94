"""One module a method; each turns a problem into a stress."""
