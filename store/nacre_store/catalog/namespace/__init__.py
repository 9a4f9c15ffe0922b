"""What users name: buckets, objects and multipart uploads."""
