"""The model, and the policies trained on it."""

from flexcvx.model.compiled import compiled
from flexcvx.model.controller import Decision
from flexcvx.model.model import Model
from flexcvx.model.policy import Policy

__all__ = ["Decision", "Model", "Policy", "compiled"]
