"""Independent rows; or one row, which may hold a whole data set."""
