"""What a fit offers: tables, impacts, predictions and plots."""
