"""Maximum likelihood: `fit`, EM and the score."""
