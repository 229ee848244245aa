"""Small pieces that the whole package shares. None of them is public."""
