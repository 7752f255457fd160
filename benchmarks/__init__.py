"""Measurements behind the documentation's figures. Each prints Markdown tables."""

import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
