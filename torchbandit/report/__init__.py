"""Figures and an HTML page, drawn from an experiment's saved results."""

from torchbandit.report.writer import write_report

__all__ = ["write_report"]
