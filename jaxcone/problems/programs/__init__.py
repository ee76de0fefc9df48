"""What `solve` and `setup` share: the result, the choice of method, and the run of one instance."""
