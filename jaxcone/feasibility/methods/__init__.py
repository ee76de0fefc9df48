"""Methods that look for an x with Ax inside a cone, or for proof that there is none."""
