"""Several responses, each with a model of any family of one outcome. Given what they share, they are independent."""
