"""What a model knows of places that were measured on many dates."""
