"""Problems with integer variables, to proven optimality."""
