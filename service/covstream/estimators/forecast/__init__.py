"""FORECAST: the covariance of each stream's open period, from its closed ones, with bounds."""
