"""What can be found out about a model, by proofs and by trial calls."""
