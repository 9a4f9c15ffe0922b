"""Buckets and objects: names, rights, conditions, copies, multipart uploads and edits."""
