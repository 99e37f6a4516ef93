"""Independent tasks with random numbers of their own, on any joblib back end."""
