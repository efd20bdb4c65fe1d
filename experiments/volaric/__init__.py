"""Volaric & Sucic (2023, 2024): FICI-TwIST against four rivals on missing pixels."""
