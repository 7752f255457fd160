"""Detecting one OFDM symbol's data, jointly with its channel."""
