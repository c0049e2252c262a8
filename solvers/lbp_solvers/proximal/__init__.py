"""Proximal maps of whole penalties, and what the steps that are made of them share."""
