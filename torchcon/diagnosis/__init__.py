"""What holds at one point of a problem: the KKT conditions, constraint qualifications, and curvature."""

from torchcon.diagnosis.examination import diagnose
from torchcon.diagnosis.report import Diagnosis

__all__ = ["Diagnosis", "diagnose"]
