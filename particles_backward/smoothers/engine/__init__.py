"""The one engine, which runs any kernel on any density for any mode."""
