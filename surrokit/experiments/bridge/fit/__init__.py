"""Fitting a bridge: linear, ridge, on a feature map, or as networks."""
