"""The compiled bounding kernels. They allocate nothing: callers pass the work space."""
