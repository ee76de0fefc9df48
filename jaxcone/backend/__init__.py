"""How a traced solve is run: reading jaxprs, and lowering them."""
