"""Convex functions in models: recognise them in a trace, prove the model convex, and replace them by cone forms."""
