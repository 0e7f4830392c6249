from . import design, fit, health, linear, relay, rules, statistics

__all__ = ["design", "fit", "health", "linear", "relay", "rules", "statistics"]
