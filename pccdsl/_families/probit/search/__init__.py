"""What the mixed probit tells the search."""
