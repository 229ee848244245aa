"""The local Gaussian process: each point is predicted from its own neighbours."""
