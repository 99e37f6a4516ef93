"""What is built on the smoothers: one call from the data to an answer."""
