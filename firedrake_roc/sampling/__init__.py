"""From forms to terms, and from terms and a basis to the online model's kernels and arrays."""
