"""Amazon's S3 protocol, over the same store as REST. docs/s3.md lists what it serves."""
