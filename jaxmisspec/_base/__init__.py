"""Status codes, argument checks, text tables and small linear algebra."""
