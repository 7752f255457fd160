"""Measurements behind the documentation's figures. Each section gives one table."""

import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
