"""A link as a sum over pilot groups, which is what searches and proofs work on."""
