"""Distributionally robust dispatch of flexible energy resources."""
