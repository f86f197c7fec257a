"""Filebench's workload language, WML, and the two engines that run it.

syntax     text to commands
script     their meaning, for either engine; sizes has the distributions, handles checks fds
profiles   the six files that come with the harness
builtin    the built-in engine; plan compiles for it
real       a user's Filebench; binary inspects it, dialect writes for it, summary reads it
engine     what the two share: a process that lasts for a trial, and its figures
"""
