"""Saving a job, and resuming it only if it is the same job."""
