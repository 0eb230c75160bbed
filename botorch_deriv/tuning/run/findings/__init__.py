"""What a run has learned of its objective, for people to read. None of it steers the run."""
