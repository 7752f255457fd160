"""Predicting the channel from a periodic SRS."""
