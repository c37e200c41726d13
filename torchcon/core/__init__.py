"""The limits on time and memory, option checks, threads, and isolation from the calling program."""
