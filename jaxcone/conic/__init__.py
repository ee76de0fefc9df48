"""Cone programs: their standard form, methods, verification and derivatives, and the calls that run them."""
