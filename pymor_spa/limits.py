"""The sizes of model up to which dense algorithms are used."""

#: Up to this order, dense algorithms are the fastest for every model.
TINY_ORDER = 600
#: Up to this order, dense algorithms take seconds and are the first choice.
SMALL_ORDER = 2000
#: Up to this order, a sparse model that the sparse algorithms cannot handle is made dense.
DENSE_LIMIT = 4000
