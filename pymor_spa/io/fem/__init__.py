"""The matrices that finite element codes export."""
