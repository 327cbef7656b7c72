"""The user's books, base tables and populations. Nothing here imports torch."""
