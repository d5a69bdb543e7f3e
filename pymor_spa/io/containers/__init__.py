"""Named arrays: the .mat and .npz files that hold them, and the models and samples that they make up."""
