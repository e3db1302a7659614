"""What a report says: tables, curves, heat maps and sentences."""
