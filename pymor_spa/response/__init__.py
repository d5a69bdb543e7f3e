"""The transfer function of any model: its values, where to look at it, its peaks and its passivity."""
