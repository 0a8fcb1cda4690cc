"""Typed expressions and statements to values: numbers where they are known, and terms where they are not."""
