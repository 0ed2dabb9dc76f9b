"""What Surgeline is measured against."""
