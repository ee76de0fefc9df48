"""The linear systems of a cone program: analyse while tracing, factor, solve. Each way has a file."""
