"""One regression for each of many columns or responses."""
