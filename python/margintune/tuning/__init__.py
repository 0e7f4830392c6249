"""Tuning methods: one module for each, and one table that lists them."""

from margintune.tuning.methods import METHODS, Method, check_method, run_method, target_for, tune
from margintune.tuning.result import Tuning

__all__ = ["METHODS", "Method", "Tuning", "check_method", "run_method", "target_for", "tune"]
