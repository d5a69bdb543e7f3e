"""The kinds of model as checked matrices or samples, with what they remember of their origin."""
