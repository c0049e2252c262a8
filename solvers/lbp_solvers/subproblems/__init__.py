"""A quadratic model of the loss, minimised with l1 norms, group norms or cones."""
