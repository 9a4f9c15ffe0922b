"""Audits: challenge, check, locate, bind, repair, and report."""
