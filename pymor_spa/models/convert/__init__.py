"""Conversion of the models that users pass to pyMOR's, with messages for the usual mistakes."""
