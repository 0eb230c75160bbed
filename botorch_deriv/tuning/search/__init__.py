"""Finding a criterion's best legal points in a region."""
