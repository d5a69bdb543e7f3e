"""The plots, and the reports that the command line saves."""
