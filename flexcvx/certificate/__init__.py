"""The last word on an answer: in the user's units, and from what the units declared."""

from flexcvx.certificate.verdict import TOLERANCE, Certificate, Visit, least_cost, objection

__all__ = ["TOLERANCE", "Certificate", "Visit", "least_cost", "objection"]
