"""Comparing cached copies with what the origin says, by a HEAD or a listing."""
