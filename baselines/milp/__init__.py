"""`milp`: the textbook big-M program, solved by HiGHS. It shares no bound or search with the other verifiers."""
