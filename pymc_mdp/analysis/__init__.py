"""Private: functions that read a result and change nothing in it."""
