"""One module per public call: check the input, run a method, verify, attach derivatives."""
