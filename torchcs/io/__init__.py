"""Readers and writers of pictures, masks, arrays and tables. NumPy in and out."""
