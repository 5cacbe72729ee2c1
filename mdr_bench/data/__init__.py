"""Logs, embeddings and policies, and all validation of them."""
