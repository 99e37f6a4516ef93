"""Forward passes: Feynman-Kac classes and coupled filters."""
