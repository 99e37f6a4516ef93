"""The calls to a model's methods, on arrays or on stand-ins."""
