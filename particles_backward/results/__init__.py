"""What smoothers return, and how it is shown."""
