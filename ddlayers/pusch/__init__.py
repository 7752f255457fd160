"""Receiving a PUSCH: from one slot to its transport blocks."""
