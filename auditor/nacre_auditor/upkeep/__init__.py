"""Work that keeps the cluster in shape: scheduled passes, collection, absences and alerts."""
