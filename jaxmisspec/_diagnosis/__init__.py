"""`diagnose`: searches for the terms that a model lacks, and reports them."""
