"""A model and its photos, laid out for the program that reads them next."""

from resfm_cli.output.exports.export import FORMATS, ExportFormat, ExportResult, export_model

__all__ = ["FORMATS", "ExportFormat", "ExportResult", "export_model"]
