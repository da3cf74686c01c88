"""The model, and the policies trained on it."""

from flexcvx.model.compiled import compiled
from flexcvx.model.model import Model
from flexcvx.model.policy import Decision, Policy

__all__ = ["Decision", "Model", "Policy", "compiled"]
