"""Settlements and rejections as the topics and files hold them."""
