"""What a model says of data that it has not seen."""
