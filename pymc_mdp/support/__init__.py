"""Private helpers that every layer uses: messages, option checks, threads, progress."""
