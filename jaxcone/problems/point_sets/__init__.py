"""What `enclosing_ball`, `polytope_distance` and `svm` share."""
