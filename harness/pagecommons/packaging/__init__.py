"""Debian packages of the kernel and of the operators' tools."""
