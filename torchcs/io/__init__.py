"""Readers and writers of pictures, masks, arrays, tables and measurement files."""
