"""From `particles` distributions to arrays and compiled log-densities."""
