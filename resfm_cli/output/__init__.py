"""The world frame, the reports and the exports."""
