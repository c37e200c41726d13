"""What makes a local method converge from afar: line searches, the filter, the progress monitor, restoration."""
